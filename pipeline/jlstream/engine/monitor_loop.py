"""Feeds the monitor and the recall meter, acts on the recall, and keeps their reports."""

import logging
import time
from collections import deque
from functools import partial
from typing import Any

import numpy as np

from jlstream.arrays import Doubles, Vector
from jlstream.engine.batch_writer import BatchWriter
from jlstream.engine.point_reader import PointReader
from jlstream.engine.snapshots import Snapshot, SnapshotPublisher
from jlstream.index.native.kernel import search_path
from jlstream.monitor import Distortion, DistortionMonitor, RecallMeter
from jlstream.monitor.recall import QUERIES, Recall
from jlstream.projection import Projection
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import entries

log = logging.getLogger(__name__)

LEAST_QUERIES = 20
"""With no miss, these put the low end of recall's interval at 0.84."""

_REPORT_SECONDS = 1.0  # Each report is a synced commit.
_SAMPLE_SECONDS = 10.0  # The sample is larger, and is needed only after a restart.
_FIXED_COST_ROWS = 4096  # Measuring a smaller store costs about as much as one of this size.
_STRICTER, _STRICTEST = 3, 243  # A third of the misses is about twice the scan.
_BAND_QUERIES = 100  # Some 20,000 rows, so that a share of 1% is known to a tenth of itself.


def restored_monitor(
    snapshots: SnapshotPublisher, settings: StoreSettings, projection: Projection
) -> DistortionMonitor:
    """Return a monitor that holds a sample of the store as it is now."""
    with snapshots.reading() as (connection, snapshot):
        monitor = DistortionMonitor(
            projection,
            eps=settings.eps,
            delta=settings.delta,
            unit=settings.metric == "cosine",
            saved=entries.get_blob(connection, "monitor"),
        )
        monitor.forget(np.setdiff1d(monitor.sampled_rows(), snapshot.state.ids.rows(), True))
    return monitor


def refill(
    monitor: DistortionMonitor, snapshots: SnapshotPublisher, settings: StoreSettings
) -> None:
    """Draw a new sample from the originals, if deletions have thinned the monitor's."""
    with snapshots.reading() as (_, (state, _)):
        if settings.keep_originals and (wanted := monitor.wants(state.count)):
            rows = np.random.default_rng().choice(state.ids.rows(), wanted, replace=False)
            monitor.refill(rows, state.table.gather(rows))


def sample_recall(reader: PointReader, snapshot: Snapshot) -> Recall | None:
    """Measure recall now, with stored vectors for queries."""
    meter, rows = RecallMeter(), snapshot.index.live.rows()
    rows = np.random.default_rng().choice(rows, min(len(rows), LEAST_QUERIES), replace=False)
    search, exact = (partial(reader.costs, snapshot, exact=flag) for flag in (False, True))
    for query in snapshot.state.table.gather(rows):
        meter.compare(query, search, exact, own=1)
    return meter.report()


class MonitorLoop:
    """Runs beside a writer. One thread calls `step`, and any may ask for reports."""

    def __init__(
        self,
        snapshots: SnapshotPublisher,
        settings: StoreSettings,
        monitor: DistortionMonitor,
        reader: PointReader,
        batch_writer: BatchWriter,
    ) -> None:
        self.meter = RecallMeter()
        self._snapshots, self._settings, self._monitor = snapshots, settings, monitor
        self._reader, self._batch_writer = reader, batch_writer
        self._bands: deque[tuple[int, int]] = deque(maxlen=_BAND_QUERIES)
        self._strictness = 1
        self._random = np.random.default_rng()
        with snapshots.reading() as (connection, _):
            self._saved: dict[str, Any] = entries.get(connection, "report", {})
        self._saved_version = snapshots.latest.state.version
        self._report_due = self._sample_due = time.monotonic() + _REPORT_SECONDS

    def step(self) -> bool:
        """Measure what is due. Each measurement keeps to its own share of the time."""
        if time.monotonic() >= self._report_due:
            self.save(sample=time.monotonic() >= self._sample_due)
        self._refill()
        self._monitor.check()
        snapshot = self._snapshots.latest
        self.meter.measure(
            partial(self._any_vector, snapshot),
            partial(self._search_and_check_bands, snapshot),
            partial(self._reader.costs, snapshot, exact=True),
            max(_FIXED_COST_ROWS, snapshot.state.count),
        )
        self._adjust_effort()
        return False

    def distortion(self) -> Distortion:
        """Return the distortion of the live points as they are now."""
        self._refill()
        return self._monitor.report()

    def report(self) -> dict[str, Any]:
        """Return the part of the status that only a running writer knows."""
        index, recall = self._snapshots.latest.index, self.meter.report()
        return {
            "segments": index.list_count,
            "search_path": search_path(),
            "bands": self._band_report() or self._saved.get("bands"),
            "index_bytes": index.nbytes,
            "distortion": self._monitor.report(fresh=False).as_dict(),
            "recall": recall.as_dict() if recall else self._saved.get("recall"),
        }

    def save(self, *, sample: bool) -> None:
        """Store the report for other processes and, with `sample`, the monitor for a restart."""
        report, version = self.report(), self._snapshots.latest.state.version
        sample &= version != self._saved_version
        sample |= report["distortion"]["alarm"] != self._saved.get("distortion", {}).get("alarm")
        if sample or report != self._saved:
            with self._batch_writer.editing() as connection:
                entries.put(connection, "report", report)
                if sample:
                    saved = self._monitor.save(vectors=not self._settings.keep_originals)
                    entries.put_blob(connection, "monitor", saved)
            self._saved = report
        self._report_due = time.monotonic() + _REPORT_SECONDS
        if sample:
            self._saved_version, self._sample_due = version, time.monotonic() + _SAMPLE_SECONDS

    def _refill(self) -> None:
        if self._settings.keep_originals and self._monitor.wants(
            self._snapshots.latest.state.count
        ):
            with self._batch_writer.lock:  # A row that died meanwhile would never be forgotten.
                refill(self._monitor, self._snapshots, self._settings)

    def _any_vector(self, snapshot: Snapshot) -> Vector | None:
        if not snapshot.state.count:
            return None
        row = self._random.choice(snapshot.index.live.rows(), 1)
        vector: Vector = snapshot.state.table.gather(row)[0]
        return vector

    def _search_and_check_bands(self, snapshot: Snapshot, query: Vector, k: int) -> Doubles:
        misses = 1 - self._settings.target_recall
        if len(outside := snapshot.index.outside_bands(snapshot.state.table, query, misses)):
            self._bands.append((int(outside.sum()), len(outside)))
        return self._reader.costs(snapshot, query, k, exact=False)

    def _band_report(self) -> dict[str, float] | None:
        if not (bands := list(self._bands)):
            return None
        outside, rows = map(sum, zip(*bands, strict=True))
        expected = round(1 - self._settings.target_recall, 12)
        return {"outside": outside / rows, "expected_outside": expected, "rows": rows}

    def _adjust_effort(self) -> None:
        """The stopping rule is an estimate. Where it falls short, ask it for fewer misses."""
        recall, strictness = self.meter.report(), self._strictness
        allowed = 1 - self._settings.target_recall
        if recall is None:
            return
        if 1 - recall.high > allowed and strictness < _STRICTEST:
            strictness *= _STRICTER
            log.info("Live recall is %.3f, so searches now work harder.", recall.value)
        elif strictness > 1 and recall.queries == QUERIES and 1 - recall.value < allowed / 4:
            strictness //= _STRICTER
        else:
            return
        self._strictness, self._reader.misses = strictness, allowed / strictness
        self.meter.reset()
