"""Live figures of a running stream, written by its loop and read from any thread."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlstream.arrays import Doubles
from jlstream.kafka.status import SourceStatus

SEARCHABLE_BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0, 3600.0)
STALL_SECONDS = 60
"""Twice the deadline of a call to Kafka, so that a pipeline has had its chance to connect again."""


@dataclass(frozen=True)
class SourceMetrics(SourceStatus):
    """The figures of one moment. Counts start at 0 with the process."""

    records: int = 0
    """Upserts and deletes that were committed."""
    vectorless: int = 0
    """Those of them that were rows without a vector."""
    rejected: int = 0
    gaps: int = 0
    """How many of `kafka.gaps` were found."""
    searchable_counts: tuple[int, ...] = (0,) * (len(SEARCHABLE_BOUNDS) + 1)
    """Records by seconds from Kafka timestamp to commit: up to each bound, then above the last.
    Not cumulative."""
    searchable_sum: float = 0.0
    distortion: dict[str, Any] | None = None
    """A relay's latest report. An index keeps its own, in the engine."""


class SourceMeter:
    """Holds the latest `SourceMetrics`. Writers replace it under the lock, and readers take none.

    `on_searchable` gets the seconds of each record of a commit.
    """

    def __init__(
        self,
        on_searchable: Callable[[Doubles], None] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._on_searchable = on_searchable
        self._lock = threading.Lock()
        self._now = SourceMetrics()
        self._clock = clock
        self._heard = clock()
        self._waiting_since: float | None = None
        """Since when records have waited with none committed."""

    def snapshot(self) -> SourceMetrics:
        """Return the figures as they are now."""
        return self._now

    def stall(self) -> str | None:
        """Say why the pipeline makes no progress, if it has made none for too long."""
        now, since, long_ago = self._now, self._waiting_since, self._clock() - STALL_SECONDS
        if now.state == "stopped" or now.lag is None:
            return None
        if now.lag and since is not None and since < long_ago:
            cause = now.problem or (
                "a fetch or a commit has not returned"
                if self._heard < long_ago
                else "Kafka answers, but its client brings none"
            )
            return f"records wait, and none was committed for {STALL_SECONDS} seconds: {cause}"
        if self._heard < long_ago:
            return f"a fetch or a commit has not returned for {STALL_SECONDS} seconds"
        return None

    def count(
        self, *, records: int = 0, rejected: int = 0, gaps: int = 0, vectorless: int = 0
    ) -> None:
        """Add to the counts."""
        with self._lock:
            now = self._now
            if records or rejected:
                self._heard, self._waiting_since = self._clock(), None
            self._now = replace(
                now,
                records=now.records + records,
                vectorless=now.vectorless + vectorless,
                rejected=now.rejected + rejected,
                gaps=now.gaps + gaps,
            )

    def set_status(self, status: SourceStatus) -> None:
        """Record where the source stands, as of what has been committed."""
        with self._lock:
            self._heard, before = self._clock(), self._now
            # The lag alone falls while aborted records are passed.
            passing = status.state == before.state and 0 < (status.lag or 0) < (before.lag or 0)
            if status.lag == 0:
                self._waiting_since = None
            elif passing or (status.lag and self._waiting_since is None):
                self._waiting_since = self._heard
            self._now = replace(before, **vars(status))

    def observe_searchable(self, seconds: Doubles) -> None:
        """Record how long each record of a commit took, from its timestamp."""
        seconds = np.maximum(seconds, 0)  # A producer's clock may be ahead.
        buckets = np.searchsorted(SEARCHABLE_BOUNDS, seconds)
        counts = np.bincount(buckets, minlength=len(SEARCHABLE_BOUNDS) + 1)
        with self._lock:
            self._now = replace(
                self._now,
                searchable_counts=tuple((counts + self._now.searchable_counts).tolist()),
                searchable_sum=self._now.searchable_sum + float(seconds.sum()),
            )
        if self._on_searchable:
            self._on_searchable(seconds)

    def set_distortion(self, report: dict[str, Any]) -> None:
        """Record a relay's latest distortion report."""
        with self._lock:
            self._now = replace(self._now, distortion=report)
