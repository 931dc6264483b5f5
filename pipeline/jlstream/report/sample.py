"""Draw a bounded, uniform sample of a file or a store, in its own order."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import compress, count
from typing import TYPE_CHECKING

import numpy as np

from jlstream.arrays import Matrix
from jlstream.batch import Action, Batch, Id
from jlstream.monitor.samples import ReservoirSample, room

if TYPE_CHECKING:
    from jlstream.engine import Engine

MAX_SAMPLE_BYTES = 256 << 20
_PAGE = 10_000


@dataclass(frozen=True)
class VectorSample:
    """Some of `total` vectors, and their payloads as JSON."""

    vectors: Matrix
    payloads: list[bytes | None]
    total: int
    rejected: Counter[str] = field(default_factory=Counter)
    """How many records were left out, by cause."""


def sample_batches(batches: Iterable[Batch], most: int) -> VectorSample:
    """Sample the upserts. Ids play no part: each record with a vector counts as one point."""
    reservoir, total = None, 0
    payloads: dict[int, bytes | None] = {}
    rejected: Counter[str] = Counter()
    for batch in batches:
        rejected.update(record.cause for record in batch.rejected)
        places = np.arange(len(batch))
        if batch.actions is not None:
            places = places[np.equal(batch.actions, Action.UPSERT)]
        if not len(places):
            continue
        if reservoir is None:
            width = batch.vectors.shape[1]
            capacity = room(most, MAX_SAMPLE_BYTES, width)
            reservoir = ReservoirSample(capacity, width, np.random.default_rng(0))
        reservoir.observe(total + np.arange(len(places)), batch.vectors[places])
        if batch.payloads is not None:
            payloads |= zip(count(total), (batch.payloads[at] for at in places.tolist()))
            payloads = {row: payloads.get(row) for row in reservoir.rows.tolist()}
        total += len(places)
    if reservoir is None:
        return VectorSample(np.empty((0, 0), np.float32), [], 0, rejected)
    rows, vectors = reservoir.contents()
    order = rows.argsort()
    return VectorSample(vectors[order], [payloads.get(row) for row in rows[order]], total, rejected)


def sample_store(engine: "Engine", most: int) -> VectorSample:
    """Sample the live points, in the order of their ids."""
    total = len(engine)
    size = min(total, room(most, MAX_SAMPLE_BYTES, engine.projection.input_dim))
    drawn = set(np.random.default_rng(0).choice(total, size, replace=False).tolist())
    ids = list(compress(_ids(engine), (at in drawn for at in count())))
    points = engine.retrieve(ids, with_vectors=True)
    vectors = np.array([point.vector for point in points], np.float32)
    return VectorSample(vectors, [point.payload for point in points], max(total, len(points)))


def _ids(engine: "Engine") -> Iterator[Id]:
    start = None
    while len(page := engine.scroll(start, _PAGE + 1)) > _PAGE:
        yield from (point.id for point in page[:-1])
        start = page[-1].id
    yield from (point.id for point in page)
