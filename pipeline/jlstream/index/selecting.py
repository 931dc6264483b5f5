"""Which rows of each part pass a filter."""

from collections.abc import Sequence
from functools import partial
from sqlite3 import Connection
from typing import TypeVar

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.batch import Id
from jlstream.index.columns import Column
from jlstream.index.filters import MAX_FILTER_KEYS, Filter
from jlstream.index.parts import Part, Selection
from jlstream.store import points
from jlstream.store.state import State, as_rows

Key = TypeVar("Key")
Value = TypeVar("Value")

_KEPT_FILTERS = 8
_BLOCK = 2048  # Payloads decoded at once, which holds the GIL for a millisecond or so.


class Selecting:
    """Evaluates filters within one read transaction, which sees `state`."""

    def __init__(self, connection: Connection, state: State, indexed: Sequence[str]) -> None:
        self._connection = connection
        self._state = state
        self._indexed = indexed
        self._rows: dict[int, Rows] = {}

    def select(self, part: Part, where: Filter) -> Selection:
        """Return the live rows of `part` that pass."""
        selection = part.filtered.get(where)
        if selection is None:
            mask = where.mask(len(part.rows), partial(self.column, part), partial(self._has, part))
            mask &= part.live
            selection = Selection(part.rows, mask, part.coded)
            _keep(part.filtered, where, selection, _KEPT_FILTERS)
        return selection

    def column(self, part: Part, key: str) -> Column:
        """Return what `key` holds in each row of `part`, reading only what is not in memory."""
        version, column = part.columns.get(key, (0, None))
        # One read at a later commit lacks the rows that have died since.
        stale_reader = version > self._state.version
        if column is not None and not stale_reader and len(column) == len(part.rows):
            return column
        known = [] if column is None or stale_reader else [column]
        blocks = (
            points.payloads_of(self._connection, part.rows[start : start + _BLOCK])
            for start in range(sum(map(len, known)), len(part.rows), _BLOCK)
        )
        column = Column.concat([*known, *(Column.of(key, block) for block in blocks)])
        if not stale_reader:
            _keep(part.columns, key, (self._state.version, column), MAX_FILTER_KEYS, self._indexed)
        return column

    def _has(self, part: Part, ids: Sequence[Id]) -> Mask:
        if id(ids) not in self._rows:  # The same condition comes once for each part.
            self._rows[id(ids)] = np.sort(as_rows(self._state.rows_of(self._connection, ids)))
        mask = np.zeros(len(part.rows), bool)
        mask[part.places(self._rows[id(ids)])] = True
        return mask


def _keep(
    cache: dict[Key, Value], key: Key, value: Value, most: int, pinned: Sequence[Key] = ()
) -> None:
    """Add to a cache that other threads use too, and drop its oldest entries."""
    cache[key] = value
    for old in [old for old in list(cache) if old not in pinned][:-most]:
        cache.pop(old, None)
