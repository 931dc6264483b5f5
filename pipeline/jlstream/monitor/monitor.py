"""The monitor: samples the live stream, reports its distortion and raises the alarm.

A check takes 1,024 random and 128 near pairs from the sample of all live points, and 256 and 64
from that of the recent ones. Wide vectors meet the samples' limits on bytes first: at an input_dim
of 2^20 they hold 8 and 4.

Deleted and overwritten points leave the samples. When the first has thinned by half, it is drawn
again from the originals. A store that keeps none saves the sample instead, which then fills again
only as new records come.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.monitor.alarm import AlarmEvidence, MeasuredPairs, RatioBand
from jlstream.monitor.distortion import Distortion, describe
from jlstream.monitor.pairs import near_pairs, random_pairs
from jlstream.monitor.promise import DistortionPromise
from jlstream.monitor.samples import (
    EMPTY,
    ReservoirSample,
    WindowSample,
    among,
    renumber,
    room,
    without,
)
from jlstream.monitor.saved import SavedSample, decode, encode
from jlstream.monitor.tripwire import PairTripwire
from jlstream.projection import Projection

log = logging.getLogger(__name__)

# The samples' sizes bound the monitor's memory. docs/monitoring.md says what they can detect.
SAMPLE_VECTORS = 512
SAMPLE_BYTES = 32 << 20
RECENT_VECTORS = 128
RECENT_BYTES = 16 << 20
RECENT_RECORDS = 8192
_EVIDENCE_PAIRS = 256
_TIME_SHARE = 0.005  # A tenth of the 5% of ingest that the whole monitor may cost.
_LEAST_PAUSE = 1.0


class DistortionMonitor:
    """Watches the original vectors of one store. Safe to call from any thread.

    With `unit`, vectors are compared after scaling to length 1, as cosine does. `saved` comes
    from `save`. Sampling draws on the operating system's randomness unless given `random`.
    """

    def __init__(
        self,
        projection: Projection,
        *,
        eps: float,
        delta: float,
        unit: bool,
        saved: bytes | None = None,
        random: np.random.Generator | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._projection = projection
        self._clock = clock
        self._promise = DistortionPromise(projection, eps, delta)
        self._band = RatioBand(projection, self._promise.law, unit=unit)
        self.warning = self._promise.warning
        sampling, self._pairing = (random or np.random.default_rng()).spawn(2)
        width = projection.input_dim
        self._whole = ReservoirSample(room(SAMPLE_VECTORS, SAMPLE_BYTES, width), width, sampling)
        self._recent = WindowSample(
            room(RECENT_VECTORS, RECENT_BYTES, width), width, RECENT_RECORDS, sampling
        )
        bands = [self._band]
        if unit:  # Scaling moves a little of each difference out of the kernel, which can hide it.
            bands.append(RatioBand(projection, self._promise.law, unit=False))
        self._tripwire = PairTripwire(bands, width, sampling)
        self._evidence: AlarmEvidence | None = None
        self._live = 0
        self._changed = True
        self._lock = threading.Lock()  # Guards all of the above, and is held only briefly.
        self._reporting = threading.Lock()
        self._latest: Distortion | None = None
        self._due = clock() + _LEAST_PAUSE
        if saved is not None:
            self._restore(decode(saved, width))

    def observe(self, rows: Rows, vectors: Matrix) -> None:
        """Sample a committed batch of original vectors."""
        with self._lock:
            self._whole.observe(rows, vectors)
            self._recent.observe(rows, vectors)
            self._raise(self._tripwire.observe(rows, vectors))
            self._changed |= len(rows) > 0

    def forget(self, rows: Rows) -> None:
        """Drop rows that were deleted or overwritten. An alarm ends with its last pair."""
        if not len(rows):
            return
        ascending = np.sort(rows)
        with self._lock:
            self._whole.forget(ascending)
            self._recent.forget(ascending)
            self._tripwire.forget(ascending)
            self._changed = True
            if self._evidence is None:
                return
            pairs = self._evidence.pairs[without(self._evidence.pairs, ascending)]
            self._evidence = AlarmEvidence(self._evidence.alarm, pairs) if len(pairs) else None
            if self._evidence is None:
                log.info("The distortion alarm has ended: the vectors that raised it are gone.")

    def move(self, old: Rows, new: Rows) -> None:
        """Follow live rows to their new numbers. `old` is ascending."""
        with self._lock:
            renumber(self._whole.rows, old, new)
            renumber(self._recent.rows, old, new)
            self._tripwire.move(old, new)
            if self._evidence is not None:
                renumber(self._evidence.pairs, old, new)

    def wants(self, live: int) -> int:
        """Return how many of the `live` rows to draw uniformly for `refill`; mostly none."""
        with self._lock:
            self._live = live
            return min(live, self._whole.capacity) if self._whole.is_thin(live) else 0

    def refill(self, rows: Rows, vectors: Matrix) -> None:
        """Take the rows that `wants` asked for, in place of the sample of the whole stream."""
        with self._lock:
            self._whole.replace(rows, vectors, len(rows) / max(self._live, len(rows), 1) or 1)
            self._changed = True

    def sampled_rows(self) -> Rows:
        """Return every row that `save` would mention, ascending."""
        with self._lock:
            rows = self._whole.rows[self._whole.rows != EMPTY]
            return np.union1d(rows, self._evidence.pairs if self._evidence else rows)

    def save(self, *, vectors: bool = True) -> bytes:
        """Return the standing alarm and, with `vectors`, the sample of the whole stream."""
        with self._lock:
            whole = self._whole
            held = whole.contents() if vectors else (whole.rows[:0], whole.vectors[:0])
            rate = whole.rate if vectors else 1.0
            return encode(SavedSample(*held, rate, self._evidence, self._projection.fingerprint))

    def check(self) -> None:
        """Judge the samples if they have changed and the time budget allows."""
        if self._clock() >= self._due:
            self.report()

    def report(self, *, fresh: bool = True) -> Distortion:
        """Return the distortion. Unless `fresh`, its figures may be those of the last check.

        The alarm is current either way.
        """
        if fresh or self._latest is None:
            with self._reporting:
                if self._changed:
                    self._evaluate()
        assert self._latest is not None
        evidence = self._evidence
        return replace(self._latest, alarm=evidence.alarm if evidence else None)

    def _evaluate(self) -> None:
        started = self._clock()
        with self._lock:
            self._raise(self._tripwire.judge())
            whole, recent = self._whole.contents(), self._recent.contents()
            self._changed = False
        groups = [*self._measure(*whole, 1024, 128), *self._measure(*recent, 256, 64)]
        names = "random pairs", "near pairs", "recent random pairs", "recent near pairs"
        for measured, name in zip(groups, names, strict=True):
            if evidence := self._band.judge(measured, name):
                self._raise_if_still_held(evidence)
        ratios = [group.ratios for group in groups]
        self._latest = describe(self._promise, self._band, ratios, sampled=len(whole[0]))
        now = self._clock()
        self._due = now + max(_LEAST_PAUSE, (now - started) / _TIME_SHARE)

    def _measure(self, rows: Rows, vectors: Matrix, random: int, near: int) -> list[MeasuredPairs]:
        vectors = self._band.comparable(vectors)
        chosen = (
            random_pairs(len(rows), min(random, 4 * len(rows)), self._pairing),
            near_pairs(vectors, near, self._pairing),
        )
        return [self._band.measure(rows, vectors, pairs) for pairs in chosen]

    def _raise_if_still_held(self, evidence: AlarmEvidence) -> None:
        """A row that died or moved since the samples were copied would never be forgotten."""
        with self._lock:
            held = np.union1d(self._whole.rows, self._recent.rows)
            pairs = evidence.pairs[among(evidence.pairs, held).all(axis=1)]
            self._raise(AlarmEvidence(evidence.alarm, pairs) if len(pairs) else None)

    def _raise(self, evidence: AlarmEvidence | None) -> None:
        if evidence is None:
            return
        if self._evidence is None:
            log.error("Distortion alarm: %s", evidence.alarm)
        standing = self._evidence or evidence
        pairs = np.unique(np.concatenate([standing.pairs, evidence.pairs]), axis=0)
        half = _EVIDENCE_PAIRS // 2  # Keep the earliest and the latest.
        self._evidence = AlarmEvidence(standing.alarm, np.delete(pairs, slice(half, -half), axis=0))

    def _restore(self, saved: SavedSample) -> None:
        self._whole.replace(saved.rows, saved.vectors, saved.rate)
        if saved.fingerprint == self._projection.fingerprint:
            self._evidence = saved.evidence
