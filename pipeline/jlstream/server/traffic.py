"""Counts and timings of the requests served."""

import time
from collections import deque
from functools import cache

import numpy as np
from prometheus_client import Counter, Histogram

_BOUNDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_RECENT_SECONDS = 60


class TrafficStats:
    """Figures for Prometheus and the dashboard. Only the event loop writes; any thread reads."""

    def __init__(self) -> None:
        self.started = time.time()
        self.queries = 0
        self.responses = Counter(
            "jlstream_http_responses", "Responses, by status.", ["code"], registry=None
        )
        self.query_seconds = Histogram(
            "jlstream_query_seconds",
            "Time to answer a query request, with its wait in the queue.",
            buckets=_BOUNDS,
            registry=None,
        )
        self._responses_of = cache(self.responses.labels)
        self._recent: deque[tuple[float, float]] = deque(maxlen=4096)

    def responded(self, status: int) -> None:
        """Count a response."""
        self._responses_of(status).inc()

    def answered(self, started: float) -> None:
        """Record a query request that began at `started`, by `time.perf_counter`."""
        now = time.perf_counter()
        self.queries += 1
        self.query_seconds.observe(now - started)
        self._recent.append((now, now - started))

    def recent_latency(self) -> dict[str, float] | None:
        """Return the median and p99 of the latest queries, or None after a minute without any."""
        since = time.perf_counter() - _RECENT_SECONDS
        seconds = [taken for ended, taken in self._recent.copy() if ended > since]
        if not seconds:
            return None
        return dict(zip(("p50", "p99"), np.quantile(seconds, (0.5, 0.99)).tolist(), strict=True))
