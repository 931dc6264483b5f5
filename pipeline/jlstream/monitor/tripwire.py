"""Judge a trickle of pairs as the records arrive.

It counts records, not seconds, so it reacts as early in a fast stream as in a slow one, and sees
a burst in the middle of one large batch.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.monitor.alarm import AlarmEvidence, MeasuredPairs, RatioBand
from jlstream.monitor.samples import StrideSampler, among, renumber, room, without

STRIDE = 256
WINDOW = 16
SHARE = 0.25
"""τ. A window this short would otherwise alarm on a single pair."""
GROUP = 17
"""Picks wait until there are this many, so that small batches share the cost of a call."""
_GROUP_BYTES = 1 << 20


class PairTripwire:
    """Pairs one record in every `STRIDE` with the one picked before; each band judges windows."""

    def __init__(
        self, bands: Sequence[RatioBand], input_dim: int, random: np.random.Generator
    ) -> None:
        self._stride = StrideSampler(STRIDE, random)
        self._group = room(GROUP, _GROUP_BYTES, input_dim)
        self._rows: list[int] = []
        self._vectors: list[bytes] = []
        none = MeasuredPairs(np.empty((0, 2), np.int64), np.empty(0), np.empty(0, bool))
        self._latest = dict.fromkeys(bands, none)

    def observe(self, rows: Rows, vectors: Matrix) -> AlarmEvidence | None:
        """Extend the chain, and judge it once enough picks wait."""
        for place in self._stride.pick(len(rows)):
            self._rows.append(rows.item(place))
            self._vectors.append(vectors[place].tobytes())
        return self.judge() if len(self._rows) >= self._group else None

    def judge(self) -> AlarmEvidence | None:
        """Measure the waiting picks, and return an alarm if their worst window is beyond chance."""
        if len(self._rows) < 2:
            return None
        rows = np.array(self._rows, np.int64)
        vectors = np.frombuffer(b"".join(self._vectors), np.float32).reshape(len(rows), -1)
        del self._rows[:-1], self._vectors[:-1]
        links = np.arange(len(rows) - 1)[:, None] + (0, 1)
        found = [
            self._extend(band, band.measure(rows, band.comparable(vectors), links))
            for band in self._latest
        ]
        return next(filter(None, found), None)

    def _extend(self, band: RatioBand, measured: MeasuredPairs) -> AlarmEvidence | None:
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
        alive = (~among(np.array(self._rows, np.int64), ascending)).tolist()
        self._rows = list(compress(self._rows, alive))
        self._vectors = list(compress(self._vectors, alive))

    def move(self, old: Rows, new: Rows) -> None:
        """Follow rows to their new numbers."""
        for latest in self._latest.values():
            renumber(latest.pairs, old, new)
        waiting = np.array(self._rows, np.int64)
        renumber(waiting, old, new)
        self._rows = list(waiting.tolist())
