"""Counts and timings of the requests served. Only the event loop writes; any thread reads."""

import time
from bisect import bisect_left
from collections import Counter, deque

import numpy as np

QUERY_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_RECENT_SECONDS = 60

ResponseCounts = Counter[int]
"""By status."""


class QueryTimes:
    """How long one collection's query requests took."""

    def __init__(self) -> None:
        self.started = time.time()
        self.counts = [0] * (len(QUERY_BOUNDS) + 1)
        self.seconds = 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=4096)

    def answered(self, started: float) -> None:
        """Record a request that began at `started`, by `time.perf_counter`."""
        now = time.perf_counter()
        self.counts[bisect_left(QUERY_BOUNDS, now - started)] += 1
        self.seconds += now - started
        self._recent.append((now, now - started))

    def recent_latency(self) -> dict[str, float] | None:
        """Return the median and p99 of the latest queries, or None after a minute without any."""
        since = time.perf_counter() - _RECENT_SECONDS
        seconds = [taken for ended, taken in self._recent.copy() if ended > since]
        if not seconds:
            return None
        return dict(zip(("p50", "p99"), np.quantile(seconds, (0.5, 0.99)).tolist(), strict=True))
