"""The sliding window: `max_points` and `ttl` delete the points written longest ago."""

import time
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Rows
from jlstream.monitor.samples import renumber
from jlstream.options import StoreOptions
from jlstream.store import points
from jlstream.store.transaction import WriteTransaction

_LEAST_QUEUE = 4096
_QUEUE_SHARE = 8


class RetentionWindow:
    """Keeps a queue of the oldest rows, since finding them reads the whole table."""

    def __init__(self, options: StoreOptions) -> None:
        self._ttl = options.ttl
        self._max_points = options.max_points
        self.reset()

    def reset(self) -> None:
        """Forget the queue, after a commit that failed."""
        self._rows: Rows = np.empty(0, np.int64)
        self._times = np.empty(0, np.int64)

    def due(self, connection: Connection, count: int) -> int:
        """Return how many rows at the head of the queue are to go, from `count` points."""
        excess = max(0, count - self._max_points) if self._max_points else 0
        if not count or not (excess or self._ttl):
            return 0
        if not len(self._rows):
            size = max(_LEAST_QUEUE, count // _QUEUE_SHARE) + excess
            self._rows, self._times = points.oldest(connection, size)
        if not self._ttl:
            return excess
        return max(excess, int(self._times.searchsorted((time.time() - self._ttl) * 1e6)))

    def trim(self, changes: WriteTransaction) -> None:
        """Delete what lies outside the window. Rows in the queue may be dead already."""
        while due := self.due(changes.connection, changes.state.count):
            changes.remove(self._rows[:due])
            self._rows, self._times = self._rows[due:], self._times[due:]

    def move(self, old: Rows, new: Rows) -> None:
        """Follow rows to their new numbers. `old` is ascending."""
        renumber(self._rows, old, new)
