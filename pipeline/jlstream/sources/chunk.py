"""A batch on its way from a source to a store, and the joining of several into one commit."""

import threading
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain
from typing import Any, Protocol

import numpy as np

from jlstream.arrays import Doubles
from jlstream.batch import Action, Batch
from jlstream.kafka.gaps import OffsetGap
from jlstream.kafka.status import SourceStatus


def empty_batch(**fields: Any) -> Batch:
    """Return a batch that carries only positions or rejected records."""
    return Batch([], np.empty((0, 0), np.float32), **fields)


def count_upserts(batch: Batch) -> int:
    """Return how many records of a batch bring a vector."""
    return len(batch) if batch.actions is None else batch.actions.count(Action.UPSERT)


def count_vectorless(batch: Batch) -> int:
    """Return how many records of a batch are rows that have no vector to store."""
    return sum(one.null_vector and one.action is Action.DELETE for one in batch.changes.values())


@dataclass(frozen=True)
class SourceChunk:
    """A batch, and what its source knows beside it."""

    batch: Batch
    status: SourceStatus
    times: Doubles = field(default_factory=lambda: np.empty(0))
    """The timestamps of its Kafka records, in seconds."""
    gaps: Sequence[OffsetGap] = ()

    @property
    def size(self) -> int:
        """About how many bytes it holds."""
        batch = self.batch
        payloads = sum(map(len, filter(None, batch.payloads or ())))
        rejected = sum(256 + len(record.value or b"") for record in batch.rejected)
        return 4096 + batch.vectors.nbytes + 256 * len(batch) + payloads + rejected


class ChunkSource(Protocol):
    """Yields a chunk several times a second, an empty one if need be, until it ends."""

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]: ...

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Hear, on any thread, that these positions are durable."""

    def close(self) -> None:
        """Release what the source holds, once there are no more positions to hear of."""


def merge(chunks: Sequence[SourceChunk]) -> list[SourceChunk]:
    """Join chunks in order, into as few as can be: projected and raw vectors stay apart."""
    groups: list[list[SourceChunk]] = []
    projected = None
    for chunk in chunks:
        kind = chunk.batch.projected if len(chunk.batch) else projected
        if not groups or projected not in (None, kind):
            groups.append([])
        groups[-1].append(chunk)
        projected = kind
    return [_join(group) for group in groups]


def _join(chunks: Sequence[SourceChunk]) -> SourceChunk:
    return SourceChunk(
        concatenate([chunk.batch for chunk in chunks]),
        chunks[-1].status,
        np.concatenate([chunk.times for chunk in chunks]),
        [gap for chunk in chunks for gap in chunk.gaps],
    )


def concatenate(batches: Sequence[Batch]) -> Batch:
    """Return one batch with the effect of these in turn."""
    if len(batches) == 1:
        return batches[0]
    rejected = [record for batch in batches for record in batch.rejected]
    positions = {key: value for batch in batches for key, value in batch.positions.items()}
    full = [batch for batch in batches if len(batch)]
    if not full:
        return empty_batch(rejected=rejected, positions=positions)
    # Until a source has seen a vector, its deletes come with no width.
    width = next((batch.vectors.shape[1] for batch in full if count_upserts(batch)), 0)
    blocks = [
        b.vectors if count_upserts(b) else np.zeros((len(b), width), np.float32) for b in full
    ]
    payloads = actions = None
    if any(batch.payloads is not None for batch in full):
        payloads = list(chain.from_iterable(b.payloads or [None] * len(b) for b in full))
    if any(batch.actions is not None for batch in full):
        actions = list(chain.from_iterable(b.actions or [Action.UPSERT] * len(b) for b in full))
    placed = list(zip(accumulate(map(len, full[:-1]), initial=0), full, strict=True))
    return Batch(
        ids=list(chain.from_iterable(batch.ids for batch in full)),
        vectors=blocks[0] if len(blocks) == 1 else np.concatenate(blocks),
        payloads=payloads,
        actions=actions,
        rejected=rejected,
        if_absent={start + n: one for start, b in placed for n, one in b.if_absent.items()},
        changes={start + n: one for start, b in placed for n, one in b.changes.items()},
        positions=positions,
        projected=full[0].projected,
    )
