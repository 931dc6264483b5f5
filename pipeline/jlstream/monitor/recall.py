"""Live recall: now and then, answer a query both ways and compare."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jlstream.arrays import Doubles, Matrix, Vector
from jlstream.pickling import public_in

Search = Callable[[Vector, int], Doubles]
"""Gives the costs of the best k points for a query, lowest first."""

K = 10
"""What is measured until a user has asked."""

QUERIES = 500  # Enough to tell a recall of 0.98 from 0.99.
_TIME_SHARE = 0.01  # An exact search reads the whole store, and so costs searches their cache.
_QUIET_SECONDS = 60  # Stored vectors stand in for queries only once users have been quiet so long.
_LEAST_PAUSE = 0.05
_IDLE_SLOWDOWN = 10
_TIE = 1e-6  # Costs this close differ by the rounding of float32 vectors alone.
_Z = 1.959964  # A 95% interval.


@public_in("jlstream")
@dataclass(frozen=True)
class Recall:
    """The share of the true nearest that searches found, with a 95% interval.

    Each query is measured at the k that it asked for, and `k` is the commonest.
    """

    value: float
    low: float
    high: float
    queries: int
    k: int = K

    @classmethod
    def of(cls, shares: list[float], k: int = K) -> "Recall":
        """Summarise one share a query.

        The interval is Wilson's with one trial a query, since a query's neighbours are missed
        together. No share varies more than such a trial does, so it errs on the wide side.
        """
        count = len(shares)
        mean = math.fsum(shares) / count
        pull = _Z**2 / count
        centre = (mean + pull / 2) / (1 + pull)
        reach = math.sqrt(pull * mean * (1 - mean) + pull**2 / 4) / (1 + pull)
        low, high = max(0.0, centre - reach), min(1.0, centre + reach)
        return cls(mean, min(low, mean), max(high, mean), count, k)

    def as_dict(self) -> dict[str, Any]:
        """Return every field, ready for JSON."""
        return asdict(self)


class RecallMeter:
    """Keeps the recall of the last `QUERIES` sampled queries. Safe to call from any thread."""

    def __init__(self, *, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._waiting: tuple[Vector, int] | None = None
        self._shares: deque[tuple[float, int]] = deque(maxlen=QUERIES)
        self._k, self._asked_at = K, -math.inf
        self._lock = threading.Lock()
        self._last = clock()
        self._pause_a_point = 0.0

    def offer(self, queries: Matrix, k: int) -> None:
        """Note users' queries. The first after each measurement is the next to be measured."""
        if self._waiting is None:
            self._waiting = queries[0].copy(), k  # The caller may reuse its array.

    def measure(
        self, fallback: Callable[[], Vector | None], search: Search, exact: Search, size: int = 1
    ) -> None:
        """Measure one query if the time budget allows: a user's, or else a stored vector.

        An exact search costs in proportion to `size`, so a store that has grown waits longer.
        """
        started = self._clock()
        idle = self._waiting is None and len(self._shares) == QUERIES
        pause = max(_LEAST_PAUSE, self._pause_a_point * size)
        if started < self._last + pause * (_IDLE_SLOWDOWN if idle else 1):
            return
        if self._waiting is None and started < self._asked_at + _QUIET_SECONDS:
            return
        offered, self._waiting = self._waiting, None
        try:
            if offered is not None:
                if self._asked_at == -math.inf:
                    self.reset()  # All that it holds is of stand-ins.
                self._k, self._asked_at = offered[1], started
                self.compare(offered[0], search, exact, own=0)
            elif (query := fallback()) is not None:
                self.compare(query, search, exact, own=1)
        finally:
            self._last = self._clock()
            self._pause_a_point = (self._last - started) / _TIME_SHARE / max(size, 1)

    def report(self) -> Recall | None:
        """Return the recall so far, or None before the first measurement."""
        with self._lock:
            shares, ks = [share for share, _ in self._shares], Counter(k for _, k in self._shares)
        return Recall.of(shares, ks.most_common(1)[0][0]) if shares else None

    def reset(self) -> None:
        """Forget what was measured."""
        with self._lock:
            self._shares.clear()

    def compare(self, query: Vector, search: Search, exact: Search, own: int) -> None:
        """Measure one query now. Any point as good as the k-th best counts.

        `own` is 1 for a stored vector, whose match with itself is free.
        """
        best = exact(query, self._k + own)
        if len(best) <= own:
            return
        found = search(query, self._k + own)[: len(best)]
        hits = int(np.count_nonzero(found <= best[-1] + _TIE * abs(best[-1])))
        with self._lock:
            self._shares.append((max(0, hits - own) / (len(best) - own), self._k))
