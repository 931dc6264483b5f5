"""When the index is written to its cache."""

import ctypes
import logging
import threading
import time

from jlstream.engine.snapshots import SnapshotPublisher
from jlstream.index.cache import IndexCache

log = logging.getLogger(__name__)

# Saving a row takes about a fiftieth of the time that indexing it does. So at rest the cache is
# written once it lacks a like share of the rows. Under a stream that would be all the time.
_AT_REST_SHARE = 1 / 32
_STREAMING_SHARE = 1 / 4
_PAUSE_SECONDS = 5.0


class IndexSaver:
    """Safe to call from any thread. A small change is not saved: the next opening indexes it."""

    def __init__(self, snapshots: SnapshotPublisher, cache: IndexCache) -> None:
        self._snapshots, self._cache = snapshots, cache
        self._lock = threading.Lock()
        self._due = time.monotonic() + _PAUSE_SECONDS
        self._seen = snapshots.latest.state.version

    def step(self) -> bool:
        """Save now and then, so that opening is quick after a kill too."""
        if time.monotonic() >= self._due:
            version = self._snapshots.latest.state.version
            self.save(_AT_REST_SHARE if version == self._seen else _STREAMING_SHARE)
            self._seen, self._due = version, time.monotonic() + _PAUSE_SECONDS
        return False

    def save(self, share: float = _AT_REST_SHARE) -> None:
        """Save if the cache is out of date by more than `share` of the rows."""
        with self._lock:
            state, index = self._snapshots.latest
            if self._cache.lag(state) > share * state.count:
                self._snapshots.require_in_place()  # Another store's folder is not for this index.
                try:
                    self._cache.save(index, state)
                except OSError as error:
                    log.warning("The index was not cached (%s), so opening is slower.", error)
                return_free_memory()


def return_free_memory() -> None:
    """By now many lists have moved to new buffers, and glibc would keep the old ones' pages."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
