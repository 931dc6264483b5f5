"""Which live rows pass a filter."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
from sqlite3 import Connection
from typing import Any, TypeVar

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.batch import Id
from jlstream.index.filters.conditions import Filter
from jlstream.index.filters.fields import AnyColumn, Field, concat
from jlstream.index.filters.parser import MAX_FILTER_KEYS
from jlstream.index.row_set import BLOCK_ROWS, RowSet
from jlstream.store.sqlite import points
from jlstream.store.state import StoreState, as_rows

Key = TypeVar("Key")
Value = TypeVar("Value")

_KEPT_FILTERS = 8  # At a bit a row each, together they take a byte a row.
_READ_AT_ONCE = 2048  # Payloads decoded at once, which holds the GIL for a millisecond or so.


class RowSelector:
    """Keeps the columns of recent fields, and of the `indexed` keys. Any thread may call.

    A column covers a block of rows. The newest few rows have one of their own, so that a
    stream extends a short column.
    """

    def __init__(self, indexed: Sequence[str]) -> None:
        self.indexed = indexed
        """Any thread may replace it. A key that leaves it is kept as long as any other."""
        self._columns: dict[Field, dict[int, tuple[int, AnyColumn]]] = {}
        """For each field and first row: the version that was read, and the column."""
        self._selected: dict[Filter, tuple[RowSet, RowSet]] = {}

    def select(
        self, connection: Connection, state: StoreState, live: RowSet, where: Filter
    ) -> RowSet:
        """Return the rows of `live` that pass, within a transaction that sees `state`."""
        if (known := self._selected.get(where)) and known[0] is live:
            return known[1]
        bits, rows_of = np.zeros_like(live.bits), dict[int, Rows]()

        def has_id(span: range, ids: Sequence[Id]) -> Mask:
            if id(ids) not in rows_of:  # The same condition comes once for each span.
                rows_of[id(ids)] = as_rows(state.rows_of(connection, ids))
            rows, mask = rows_of[id(ids)], np.zeros(len(span), bool)
            mask[rows[(rows >= span.start) & (rows < span.stop)] - span.start] = True
            return mask

        for block, span in _spans(state, live):
            read = partial(self._column, connection, state, live, span)
            columns = {field: read(field) for field in where.fields}
            packed = np.packbits(
                where.mask(len(span), columns, partial(has_id, span)), None, "little"
            )
            bits[block, span.start % BLOCK_ROWS // 8 :][: len(packed)] = packed
        selected = RowSet(live.blocks, bits & live.bits)
        _keep(self._selected, where, (live, selected), _KEPT_FILTERS)
        return selected

    def columns(
        self, connection: Connection, state: StoreState, live: RowSet, field: Field
    ) -> list[tuple[range, Any]]:
        """Return the columns of `field`, each after the rows that it covers."""
        read = partial(self._column, connection, state, live)
        return [(span, read(span, field)) for _, span in _spans(state, live)]

    def pinned(self) -> set[Field]:
        """Return the fields that are never dropped: an indexed key's values, and its kinds in use.

        Nested fields are not among them, since one key has any number of those.
        """
        keys, known = self.indexed, list(self._columns)
        return {*map(Field, keys), *(one for one in known if one.key in keys and not one.inner)}

    def _column(
        self, connection: Connection, state: StoreState, live: RowSet, span: range, field: Field
    ) -> AnyColumn:
        """Return what `field` holds in each row of `span`, reading only what is not in memory."""
        columns = self._columns.get(field, {})
        version, column = columns.get(span.start, (0, None))
        # One read at a later commit lacks the rows that have died since.
        stale_reader = version > state.version
        if column is not None and not stale_reader and column.count == len(span):
            return column
        known = [] if column is None or stale_reader else [column]
        for start in span[sum(one.count for one in known) :: _READ_AT_ONCE]:
            rows = np.arange(start, min(start + _READ_AT_ONCE, span.stop))
            payloads = points.payloads_of(connection, rows[alive := live.contains(rows)])
            if len(payloads) < len(rows):
                left = iter(payloads)
                payloads = [next(left) if each else None for each in alive.tolist()]
            known.append(field.read(payloads))
        column = concat(known)
        if not stale_reader:
            starts = {each.start for _, each in _spans(state, live)}
            kept = {
                at: one for at, one in columns.items() if at in starts or one[0] > state.version
            }
            kept[span.start] = state.version, column
            _keep(self._columns, field, kept, MAX_FILTER_KEYS, self.pinned())
        return column


def _spans(state: StoreState, live: RowSet) -> Iterator[tuple[int, range]]:
    """Yield the rows of each column, after the place of their block in `live`."""
    newest = state.next_row // _READ_AT_ONCE * _READ_AT_ONCE
    for place, start in enumerate((live.blocks * BLOCK_ROWS).tolist()):
        stop = min(start + BLOCK_ROWS, state.next_row)
        for span in (range(start, min(stop, newest)), range(max(start, newest), stop)):
            if span:
                yield place, span


def _keep(
    cache: dict[Key, Value], key: Key, value: Value, most: int, pinned: Collection[Key] = ()
) -> None:
    """Add to a cache that other threads use too, and drop its oldest entries."""
    cache[key] = value
    for old in [old for old in list(cache) if old not in pinned][:-most]:
        cache.pop(old, None)
