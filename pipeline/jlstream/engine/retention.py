"""The sliding window: `max_points` and `ttl` delete the points written longest ago."""

from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Rows
from jlstream.options import StoreOptions
from jlstream.store.sqlite import points
from jlstream.store.transaction import WriteTransaction


def due(connection: Connection, options: StoreOptions, count: int, now: int) -> Rows:
    """Return rows that are to go, from `count` points, at the time `now` of the store's clock."""
    if options.max_points and count > options.max_points:
        return points.oldest(connection, count - options.max_points)
    if options.ttl and options.ttl * 1e6 < now:
        return points.oldest(connection, count, now - int(options.ttl * 1e6))
    return np.empty(0, np.int64)


def trim(changes: WriteTransaction, options: StoreOptions) -> None:
    """Delete what lies outside the window."""
    while len(rows := due(changes.connection, options, changes.state.count, changes.now)):
        changes.remove(rows)
