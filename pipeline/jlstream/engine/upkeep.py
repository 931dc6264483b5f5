"""Seals the tail and merges segments, beside writes and searches."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from jlstream.arrays import Rows
from jlstream.engine.background import Background
from jlstream.engine.views import Views
from jlstream.index.build import EXACT_ROWS, build
from jlstream.index.cache import Cache
from jlstream.index.coded import Coded
from jlstream.index.memory import return_free_memory
from jlstream.index.merging import MAX_ROWS, next_merge
from jlstream.index.parts import Part, Segment
from jlstream.index.space import Space
from jlstream.store.rows import DamagedRowError, RowTable

log = logging.getLogger(__name__)

SEAL_BYTES = 4 << 20
SEAL_ROWS = 4096
IDLE_SECONDS = 1.0

_SEALS_AT_ONCE = 16
_SEALS_A_CALIBRATION = 8  # Calibrating costs more than all the rest of a seal.
_SEALS_IN_A_SMALL_MERGE = 32


class Upkeep:
    """Two threads merge, one of them small segments alone, so those never wait on a large one.

    With no `cache`, nothing is written to disk. `warm` prepares a segment before it is searched.
    """

    def __init__(
        self,
        views: Views,
        space: Space,
        cache: Cache | None,
        warm: Callable[[Segment], None],
        background: Background,
    ) -> None:
        self._views, self._space, self._cache = views, space, cache
        self._warm, self._background = warm, background
        self._seal_rows = max(2 * EXACT_ROWS, space.rows_in(SEAL_BYTES, SEAL_ROWS))
        self._sealing = threading.Lock()
        self._saving = threading.Lock()
        self._merges = threading.Condition()
        self._merging: set[str] = set()
        self._wake: threading.Event | None = None
        self._changed_at = time.monotonic()
        self._seals = 0
        self._calibrated: Coded | None = None
        self._merged = False
        self._cold = list(views.latest.index.segments)

    def start(self) -> None:
        """Start the threads, unless they run."""
        with self._merges:
            if self._wake is None:
                repeat, small = self._background.repeat, _SEALS_IN_A_SMALL_MERGE * self._seal_rows
                self._wake = repeat("seal", self._seal_step)
                repeat("small merge", partial(self._merge_step, small), humble=True)
                repeat("merge", partial(self._merge_step, MAX_ROWS), humble=True)

    def changed(self, *, helping: bool = True) -> None:
        """Hear of a commit. A `helping` caller that has far outrun the sealing thread seals too."""
        self._changed_at = time.monotonic()
        waiting = len(self._views.latest.index.tail.rows)
        if waiting >= self._seal_rows and self._wake:
            self._wake.set()
        if helping and waiting >= 4 * _SEALS_AT_ONCE * self._seal_rows:
            self.catch_up()

    def catch_up(self) -> None:
        """Seal all but a short tail."""
        while self._seal(self._seal_rows):
            pass

    def settle(self) -> None:
        """Do now what the threads would do when idle, and return when nothing is left."""
        while self._seal(EXACT_ROWS + 1):
            pass
        while True:
            with self._merges:
                self._merges.wait_for(lambda: not self._merging)
                if not (sources := self._claim(MAX_ROWS, idle=True)):
                    break
            self._merge(sources)
        self.save()
        return_free_memory()

    def save(self) -> None:
        """Put every segment in the cache."""
        for segment in self._views.latest.index.segments:
            self._save(segment)

    def _idle(self) -> bool:
        return time.monotonic() > self._changed_at + IDLE_SECONDS

    def _seal_step(self) -> bool:
        return self._seal(EXACT_ROWS + 1 if self._idle() else self._seal_rows)

    def _seal(self, least: int) -> bool:
        with self._sealing:
            state, index = self._views.latest
            count = min(len(index.tail.rows), _SEALS_AT_ONCE * self._seal_rows)
            if count < least:
                return False
            rows = index.tail.rows[:count][index.tail.live[:count]]
            if self._seals % _SEALS_A_CALIBRATION == 0:
                self._calibrated = None
            built = self._build(state.table, rows, quick=True)
            self._seals += 1
            if self._calibrated is None and len(built.parts) == 1:
                self._calibrated = built.parts[0].coded
            self._warm(built)
            self._views.swap(lambda index: index.sealed(count, built))
            return True

    def _merge_step(self, most: int) -> bool:
        if self._cold and most == MAX_ROWS:
            self._warm(self._cold.pop())
            return True
        sources = self._claim(most, idle=self._idle() and most == MAX_ROWS and not self._merging)
        if sources:
            self._merge(sources)
        elif self._merged and most == MAX_ROWS:
            self._merged = False
            return_free_memory()
        return bool(sources)

    def _claim(self, most: int, *, idle: bool) -> list[Segment]:
        with self._merges:
            segments = self._views.latest.index.segments
            free = [segment for segment in segments if segment.name not in self._merging]
            if idle and len(self._views.latest.index.tail.rows) > EXACT_ROWS:
                idle = False  # The tail is about to be sealed, and should be merged too.
            sources = next_merge(free, idle=idle, most=most)
            self._merging.update(segment.name for segment in sources)
            return sources

    def _merge(self, sources: list[Segment]) -> None:
        try:
            state, index = self._views.latest  # A file's rows are mapped only while they live.
            names = {segment.name for segment in sources}
            current = [segment for segment in index.segments if segment.name in names]
            rows = np.sort(np.concatenate([segment.rows() for segment in current]))
            built = self._build(state.table, rows, quick=False)
            self._warm(built)
            self._views.swap(lambda index: index.merged(current, built))
            self._save(built)
            if self._cache:
                self._cache.remove(current)
            self._merged = True
        finally:
            with self._merges:
                self._merging.difference_update(segment.name for segment in sources)
                self._merges.notify_all()

    def _save(self, segment: Segment) -> None:
        try:
            if self._cache:
                with self._saving:
                    self._cache.save(segment)
        except OSError as error:
            log.warning("A segment was not cached (%s), so the next opening is slower.", error)

    def _build(self, table: RowTable, rows: Rows, *, quick: bool) -> Segment:
        """Damaged rows get an exact part, so every search names them until they are replaced."""
        pause = (lambda _: None) if quick else (lambda _: self._background.check())
        sound, earlier = rows, self._calibrated if quick else None
        while True:
            try:
                built = build(table, sound, self._space, quick=quick, earlier=earlier, pause=pause)
            except DamagedRowError as error:
                with self._views.reading() as (connection, _):
                    error.name_ids(connection)
                log.error("%s", error)
                sound = np.setdiff1d(sound, error.rows, assume_unique=True)
            else:
                if len(sound) == len(rows):
                    return built
                return Segment((*built.parts, Part.of(np.setdiff1d(rows, sound, True))))
