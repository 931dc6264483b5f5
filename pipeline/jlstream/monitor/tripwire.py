"""Judge a trickle of pairs as the records arrive.

It counts records, not seconds, so it reacts as early in a fast stream as in a slow one, and sees
a burst in the middle of one large batch.
"""

from collections.abc import Sequence

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.monitor.alarm import Band, Evidence, Measured
from jlstream.monitor.samples import Stride, among, renumber, room, without

STRIDE = 256
WINDOW = 16
SHARE = 0.25
"""τ. A window this short would otherwise alarm on a single pair."""
GROUP = 17
"""Picks wait until there are this many, so that small batches share the cost of a call."""
_GROUP_BYTES = 1 << 20


class Tripwire:
    """Pairs one record in every `STRIDE` with the one picked before; each band judges windows."""

    def __init__(self, bands: Sequence[Band], input_dim: int, random: np.random.Generator) -> None:
        self._stride = Stride(STRIDE, random)
        self._group = room(GROUP, _GROUP_BYTES, input_dim)
        self._rows: Rows = np.empty(0, np.int64)
        self._vectors: Matrix = np.empty((0, input_dim), np.float32)
        none = Measured(np.empty((0, 2), np.int64), np.empty(0), np.empty(0, bool))
        self._latest = dict.fromkeys(bands, none)

    def observe(self, rows: Rows, vectors: Matrix) -> Evidence | None:
        """Extend the chain, and judge it once enough picks wait."""
        picked = self._stride.pick(len(rows))
        if not len(picked):
            return None
        self._rows = np.concatenate([self._rows, rows[picked]])
        self._vectors = np.concatenate([self._vectors, vectors[picked]])
        return self.judge() if len(self._rows) >= self._group else None

    def judge(self) -> Evidence | None:
        """Measure the waiting picks, and return an alarm if their worst window is beyond chance."""
        if len(self._rows) < 2:
            return None
        found = [self._judge_by(band) for band in self._latest]
        self._rows, self._vectors = self._rows[-1:].copy(), self._vectors[-1:].copy()
        return next(filter(None, found), None)

    def _judge_by(self, band: Band) -> Evidence | None:
        links = np.arange(len(self._rows) - 1)[:, None] + (0, 1)
        measured = band.measure(self._rows, band.comparable(self._vectors), links)
        chain = self._latest[band].joined(measured)
        self._latest[band] = chain.part(slice(1 - WINDOW, None))
        if np.count_nonzero(chain.strays) <= SHARE * WINDOW:
            return None
        counts = np.convolve(chain.strays, np.ones(WINDOW), "valid")
        worst = chain.part(slice(counts.argmax(), counts.argmax() + WINDOW))
        return band.judge(worst, "successive pairs", SHARE)

    def forget(self, ascending: Rows) -> None:
        """Drop the pairs that involve these rows."""
        for band, latest in self._latest.items():
            self._latest[band] = latest.part(without(latest.pairs, ascending))
        alive = ~among(self._rows, ascending)
        self._rows, self._vectors = self._rows[alive], self._vectors[alive]

    def move(self, old: Rows, new: Rows) -> None:
        """Follow rows to their new numbers."""
        for latest in self._latest.values():
            renumber(latest.pairs, old, new)
        renumber(self._rows, old, new)
