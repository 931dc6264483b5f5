"""`jlstream recover`: rebuild sparse vectors from their projections.

A vector that cannot be trusted is reported and left out, and the exit code is then 1.
"""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import numpy as np

from jlstream.batch import Batch, Id
from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import positive
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.cli.text import counted
from jlstream.errors import InputError
from jlstream.formats import Expected, read_batches
from jlstream.formats.whole import check_upserts
from jlstream.formats.writers import OUTPUT_FORMATS, WITHOUT_IDS, output_format, write_batches
from jlstream.options import Kind, StoreOptions
from jlstream.projection import Projection
from jlstream.solvers.recovery import Decoder, Method, Settings

if TYPE_CHECKING:
    from jlstream.engine import Engine


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="FILE", help="projections, or - for standard input")
    add("--id", action="append", help="in place of FILE: a point of the store; may be repeated")
    add("-o", "--output", default="-", metavar="FILE", help="where to write (default: stdout)")
    add("--output-format", choices=OUTPUT_FORMATS, metavar="FORMAT", help="default: by the name")
    add("--approximate", action="store_true", help="accept answers too dense to be unique")
    add = parser.add_argument_group("the map", "A store's, or stated in full.").add_argument
    add("--store", type=Path, metavar="DIR", help="the store whose map made the projections")
    add("--kind", choices=get_args(Kind), metavar="KIND", help="default: hadamard")
    add("--input-dim", type=positive, metavar="N", help="length of the originals")
    add("--seed", type=int, metavar="N", help="the map's seed")
    add = parser.add_argument_group("the method").add_argument
    add("--method", choices=get_args(Method), default=Settings.method, help="default: %(default)s")
    add("--noise", type=float, help="a bound on the length of each projection's error")
    add("--penalty", type=float, help="for lasso: the weight of the l1 norm")
    add("--sparsity", type=positive, metavar="N", help="for omp: the most non-zeros")
    add("--basis", default=Settings.basis, help="standard, dct, or a wavelet such as haar or db4")
    add("--shape", type=_shape, metavar="HxW", help="the originals are images, row by row")
    add("--max-steps", type=positive, default=Settings.max_steps, metavar="N", help="for each one")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    _check_sources(arguments)
    settings = Settings(
        arguments.method,
        arguments.noise,
        arguments.penalty,
        arguments.sparsity,
        arguments.basis,
        arguments.shape,
        max_steps=arguments.max_steps,
    )
    format = output_format(arguments.output, arguments.output_format)
    job = _Job(arguments, settings, gaps_allowed=format not in WITHOUT_IDS)
    with ExitStack() as stack:
        projection = None
        if arguments.store:
            from jlstream.engine import Engine

            engine = stack.enter_context(Engine.open(StoreOptions(arguments.store), read_only=True))
            projection = engine.projection
        batches = _stored(engine, arguments.id) if arguments.id else _read(arguments, projection)
        write_batches(arguments.output, format, job.originals(batches, projection))
    if job.failed:
        log.error("%s", job.verdict())
    return 1 if job.failed else 0


@dataclass
class _Job:
    arguments: argparse.Namespace
    settings: Settings
    gaps_allowed: bool
    done: int = 0
    failed: int = 0

    def originals(self, batches: Iterator[Batch], projection: Projection | None) -> Iterator[Batch]:
        """Yield each vector that is recovered. Raising here leaves the output file unwritten."""
        decoder = None
        with progress_bar("recover", "vectors", hidden=self.arguments.output == "-") as progress:
            for batch in batches:
                decoder = decoder or Decoder(projection or self._map(batch), self.settings)
                payloads = batch.payloads or [None] * len(batch)
                for name, y, payload in zip(batch.ids, batch.vectors, payloads, strict=True):
                    result = decoder.recover(y)
                    self.done += 1
                    progress(self.done, None)
                    if result.unique or (result.converged and self.arguments.approximate):
                        yield Batch([name], result.x.astype(np.float32).reshape(1, -1), [payload])
                    else:
                        self._fail(name, result.warning)
        if self.failed == self.done:
            raise InputError(
                self.verdict() if self.done else "there are no projections to recover."
            )

    def verdict(self) -> str:
        return (
            f"{self.failed:,} of {counted(self.done, 'vector')} could not be recovered. Check the "
            "map and --basis; for originals that are only nearly sparse, add --approximate."
        )

    def _map(self, batch: Batch) -> Projection:
        kind: Kind = self.arguments.kind or "hadamard"
        input_dim = self.arguments.input_dim
        if (dim := batch.vectors.shape[1]) > input_dim:
            raise InputError(f"the projections have {dim} values, above --input-dim ({input_dim}).")
        return Projection(kind, input_dim=input_dim, dim=dim, seed=self.arguments.seed)

    def _fail(self, name: Id, cause: str | None) -> None:
        self.failed += 1
        if not self.gaps_allowed:
            raise InputError(
                f"id {name}: {cause}. Nothing is written, since a file without ids "
                "cannot leave a row out. Use .npz or .jsonl to keep the others."
            )
        log.warning("id %s is left out: %s", name, cause)


def _check_sources(arguments: argparse.Namespace) -> None:
    stated = [arguments.input_dim, arguments.seed]
    if bool(arguments.file) == bool(arguments.id):
        raise InputError("give either a FILE of projections, or --store and --id.")
    if arguments.store and (arguments.kind or stated != [None, None]):
        raise InputError("--store fixes the map. Drop --kind, --input-dim and --seed.")
    if arguments.id and not arguments.store:
        raise InputError("--id names a point of a store. Add --store.")
    if not arguments.store and None in stated:
        raise InputError("the map is not known. Give --input-dim and --seed, or --store.")


def _read(arguments: argparse.Namespace, projection: Projection | None) -> Iterator[Batch]:
    expected = Expected(projection.dim if projection else None)
    for batch in read_batches(arguments.file, file_options(arguments), expected):
        check_upserts(batch, arguments.file)
        if len(batch):
            yield batch


def _stored(engine: "Engine", ids: Sequence[str]) -> Iterator[Batch]:
    if engine.keep_originals:
        raise InputError(f"{engine.path} keeps its originals, so there is nothing to recover.")
    found = {str(point.id): point for point in engine.retrieve(ids, with_vectors=True)}
    if missing := [name for name in ids if name not in found]:
        raise InputError(f"{engine.path} has no point with the id {missing[0]!r}.")
    points = [found[name] for name in ids]
    vectors = np.array([point.vector for point in points], np.float32)
    return iter([Batch([point.id for point in points], vectors, [each.payload for each in points])])


def _shape(text: str) -> tuple[int, ...]:
    return tuple(map(positive, text.lower().replace("×", "x").replace(",", "x").split("x")))
