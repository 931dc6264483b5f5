"""Judge a trickle of pairs as the records arrive.

It counts records, not seconds, so it reacts as early in a fast stream as in a slow one, and sees
a burst in the middle of one large batch.
"""

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.monitor.alarm import Band, Evidence, Measured
from jlstream.monitor.samples import Stride, among, renumber, room, without

STRIDE = 256
WINDOW = 16
SHARE = 0.25
"""τ. A window this short would otherwise alarm on a single pair."""
GROUP = 9
"""Picks wait until there are this many, so that small batches share the cost of a call."""
_GROUP_BYTES = 1 << 20


class Tripwire:
    """Pairs one record in every `STRIDE` with the one picked before, and judges each window."""

    def __init__(self, band: Band, input_dim: int, random: np.random.Generator) -> None:
        self._band = band
        self._stride = Stride(STRIDE, random)
        self._group = room(GROUP, _GROUP_BYTES, input_dim)
        self._rows: Rows = np.empty(0, np.int64)
        self._vectors: Matrix = np.empty((0, input_dim), np.float32)
        self._latest = Measured(np.empty((0, 2), np.int64), np.empty(0), np.empty(0, bool))

    def observe(self, rows: Rows, vectors: Matrix) -> Evidence | None:
        """Sample a batch, and return an alarm for its worst window, if that is beyond chance."""
        picked = self._stride.pick(len(rows))
        if not len(picked):
            return None
        self._rows = np.concatenate([self._rows, rows[picked]])
        self._vectors = np.concatenate([self._vectors, vectors[picked]])
        return self._judge() if len(self._rows) >= self._group else None

    def _judge(self) -> Evidence | None:
        rows, vectors = self._rows, self._band.comparable(self._vectors)
        self._rows, self._vectors = rows[-1:].copy(), self._vectors[-1:].copy()
        links = np.arange(len(rows) - 1)[:, None] + (0, 1)
        chain = self._latest.joined(self._band.measure(rows, vectors, links))
        self._latest = chain.part(slice(1 - WINDOW, None))
        if np.count_nonzero(chain.strays) <= SHARE * WINDOW:
            return None
        counts = np.convolve(chain.strays, np.ones(WINDOW), "valid")
        worst = chain.part(slice(counts.argmax(), counts.argmax() + WINDOW))
        return self._band.judge(worst, "successive pairs", SHARE)

    def forget(self, ascending: Rows) -> None:
        """Drop the pairs that involve these rows."""
        self._latest = self._latest.part(without(self._latest.pairs, ascending))
        alive = ~among(self._rows, ascending)
        self._rows, self._vectors = self._rows[alive], self._vectors[alive]

    def move(self, old: Rows, new: Rows) -> None:
        """Follow rows to their new numbers."""
        renumber(self._latest.pairs, old, new)
        renumber(self._rows, old, new)
