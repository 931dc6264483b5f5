"""Rebuild sparse vectors from the projections in a file or a store."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jlstream.batch import Batch, Id
from jlstream.errors import InputError
from jlstream.formats import FileOptions, VectorConstraints, read_batches
from jlstream.formats.files.strict import check_upserts
from jlstream.progress import Progress
from jlstream.projection import Projection
from jlstream.solvers.recovery.decoder import RecoveryOptions, SparseDecoder
from jlstream.text import counted

if TYPE_CHECKING:
    from jlstream.engine import Engine

log = logging.getLogger("jlstream")


@dataclass
class RecoveryJob:
    """Recovers vectors one by one, and counts those that cannot be trusted."""

    settings: RecoveryOptions
    approximate: bool
    """Whether to accept an answer that has converged, but may not be the only one."""
    gaps_allowed: bool
    done: int = 0
    failed: int = 0

    def originals(
        self, batches: Iterator[Batch], map_to: Callable[[int], Projection], progress: Progress
    ) -> Iterator[Batch]:
        """Yield each vector that is recovered. Raising here leaves the output file unwritten.

        `map_to` gives the map, from the dim of the first batch.
        """
        decoder = None
        for batch in batches:
            decoder = decoder or SparseDecoder(map_to(batch.vectors.shape[1]), self.settings)
            payloads = batch.payloads or [None] * len(batch)
            for name, y, payload in zip(batch.ids, batch.vectors, payloads, strict=True):
                result = decoder.recover(y)
                self.done += 1
                progress(self.done, None)
                if result.unique or (result.converged and self.approximate):
                    yield Batch([name], result.x.astype(np.float32).reshape(1, -1), [payload])
                else:
                    self._fail(name, result.warning)
        if self.failed == self.done:
            raise InputError(self.verdict() if self.done else "there are no vectors to recover.")

    def verdict(self) -> str:
        """Say how many failed, and what to try."""
        return (
            f"{self.failed:,} of {counted(self.done, 'vector')} could not be recovered. Check the "
            "map and --basis; for originals that are only nearly sparse, add --approximate."
        )

    def _fail(self, name: Id, cause: str | None) -> None:
        self.failed += 1
        if not self.gaps_allowed:
            raise InputError(
                f"id {name}: {cause}. Nothing is written, since a file without ids "
                "cannot leave a row out. Use .npz or .jsonl to keep the others."
            )
        log.warning("id %s is left out: %s", name, cause)


def read_projections(
    path: Path, options: FileOptions, projection: Projection | None
) -> Iterator[Batch]:
    """Yield the projections in a file, which must fit `projection` if that is known."""
    expected = VectorConstraints(projection.dim if projection else None)
    for batch in read_batches(path, options, expected):
        check_upserts(batch, path)
        if len(batch):
            yield batch


def stored_projections(engine: "Engine", ids: Sequence[str]) -> Iterator[Batch]:
    """Return the projections that a store without originals keeps under `ids`."""
    if engine.keep_originals:
        raise InputError(f"{engine.path} keeps its originals, so there is nothing to recover.")
    found = {str(point.id): point for point in engine.retrieve(ids, with_vectors=True)}
    if missing := [name for name in ids if name not in found]:
        raise InputError(f"{engine.path} has no point with the id {missing[0]!r}.")
    points = [found[name] for name in ids]
    vectors = np.array([point.vector for point in points], np.float32)
    return iter([Batch([point.id for point in points], vectors, [each.payload for each in points])])
