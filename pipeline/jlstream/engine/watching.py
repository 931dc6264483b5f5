"""Feeds the monitor and the recall meter, acts on the recall, and keeps their reports."""

import logging
import time
from functools import partial
from typing import Any

import numpy as np

from jlstream.arrays import Vector
from jlstream.engine.reading import Reader
from jlstream.engine.views import Views
from jlstream.engine.writing import Writing
from jlstream.monitor import Distortion, Monitor, RecallMeter
from jlstream.monitor.recall import QUERIES
from jlstream.projection import Projection
from jlstream.store import database
from jlstream.store.settings import Settings

log = logging.getLogger(__name__)

_REPORT_SECONDS = 1.0
_SAMPLE_SECONDS = 10.0
_FIXED_COST_ROWS = 4096  # Measuring a smaller store costs about as much as one of this size.
_MORE_EFFORT = 1.5
_MOST_EFFORT = 16.0


def restored_monitor(views: Views, settings: Settings, projection: Projection) -> Monitor:
    """Return a monitor that holds a sample of the store as it is now."""
    with views.reading() as (connection, view):
        monitor = Monitor(
            projection,
            eps=settings.eps,
            delta=settings.delta,
            unit=settings.metric == "cosine",
            saved=database.get_blob(connection, "monitor"),
        )
        monitor.forget(np.setdiff1d(monitor.sampled_rows(), view.state.ids.rows(), True))
    return monitor


def refill(monitor: Monitor, views: Views, settings: Settings) -> None:
    """Draw a new sample from the originals, if deletions have thinned the monitor's."""
    with views.reading() as (_, (state, _)):
        if settings.keep_originals and (wanted := monitor.wants(state.count)):
            rows = np.random.default_rng().choice(state.ids.rows(), wanted, replace=False)
            monitor.refill(rows, state.table.gather(rows))


class Watching:
    """Runs beside a writer."""

    def __init__(
        self, views: Views, settings: Settings, monitor: Monitor, reader: Reader, writing: Writing
    ) -> None:
        self.meter = RecallMeter()
        self._views, self._settings, self._monitor = views, settings, monitor
        self._reader, self._writing = reader, writing
        self._random = np.random.default_rng()
        with views.reading() as (connection, _):
            self._saved: dict[str, Any] = database.get(connection, "report", {})
        self._saved_version = views.latest.state.version
        self._report_due = self._sample_due = time.monotonic() + _REPORT_SECONDS

    def step(self) -> bool:
        """Measure what is due. Each measurement keeps to its own share of the time."""
        if time.monotonic() >= self._report_due:
            self.save(sample=time.monotonic() >= self._sample_due)
        self._refill()
        self._monitor.check()
        found, best = (partial(self._reader.costs, exact=exact) for exact in (False, True))
        size = max(_FIXED_COST_ROWS, self._views.latest.state.count)
        self.meter.measure(self._any_vector, found, best, size)
        self._adjust_effort()
        return False

    def distortion(self) -> Distortion:
        """Return the distortion of the live points as they are now."""
        self._refill()
        return self._monitor.report()

    def report(self) -> dict[str, Any]:
        """Return the part of the status that only a running writer knows."""
        index, recall = self._views.latest.index, self.meter.report()
        return {
            "segments": len(index.segments) + bool(len(index.tail.rows)),
            "index_bytes": index.nbytes,
            "distortion": self._monitor.report(fresh=False).as_dict(),
            "recall": recall.as_dict() if recall else self._saved.get("recall"),
        }

    def save(self, *, sample: bool) -> None:
        """Store the report for other processes and, with `sample`, the monitor for a restart."""
        report, version = self.report(), self._views.latest.state.version
        sample &= version != self._saved_version
        sample |= report["distortion"]["alarm"] != self._saved.get("distortion", {}).get("alarm")
        if sample or report != self._saved:
            with self._writing.editing() as connection:
                database.put(connection, "report", report)
                if sample:
                    saved = self._monitor.save(vectors=not self._settings.keep_originals)
                    database.put_blob(connection, "monitor", saved)
            self._saved = report
        self._report_due = time.monotonic() + _REPORT_SECONDS
        if sample:
            self._saved_version, self._sample_due = version, time.monotonic() + _SAMPLE_SECONDS

    def _refill(self) -> None:
        if self._settings.keep_originals and self._monitor.wants(self._views.latest.state.count):
            with self._writing.lock:  # A row that died meanwhile would never be forgotten.
                refill(self._monitor, self._views, self._settings)

    def _any_vector(self) -> Vector | None:
        state, index = self._views.latest
        if not state.count:
            return None
        counts = np.array([part.selection.count for part in index.parts])
        part = index.parts[self._random.choice(len(counts), p=counts / counts.sum())]
        vector: Vector = state.table.gather(self._random.choice(part.selection.rows, 1))[0]
        return vector

    def _adjust_effort(self) -> None:
        """Segments are calibrated on their own rows. Users' queries may be harder."""
        recall, effort = self.meter.report(), self._reader.effort
        allowed = 1 - self._settings.target_recall
        if recall is None:
            return
        if 1 - recall.high > allowed and effort < _MOST_EFFORT:
            effort *= _MORE_EFFORT
            log.info(
                "Live recall is %.3f, so searches now work %.1f× harder.", recall.value, effort
            )
        elif effort > 1 and recall.queries == QUERIES and 1 - recall.value < allowed / 4:
            effort = max(1.0, effort / _MORE_EFFORT)
        else:
            return
        self._reader.effort, self.meter = effort, RecallMeter()
