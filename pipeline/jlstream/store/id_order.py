"""The rows in the order of their ids, for scrolling: integers first, then strings."""

from bisect import bisect_right
from collections.abc import Callable
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.batch import Id
from jlstream.store.sqlite import points
from jlstream.store.state import StoreState, checked_scan

_MARK_ROWS = 64  # A page reads this many more points a run, and one id in this many is in memory.


class _SortedRun(NamedTuple):
    """The rows from `start` up to `stop` that were live at the commit `version`."""

    start: int
    stop: int
    version: int
    rows: Rows
    marks: list[tuple[bool, Id]]


class IdOrder:
    """Sorted in memory by the first scroll, since an SQLite index would slow every write.

    Later rows form further runs, each under half the one before. Safe to call from any thread.
    """

    def __init__(self) -> None:
        self._runs: list[_SortedRun] = []

    def page(
        self,
        connection: Connection,
        state: StoreState,
        start: Id | None,
        limit: int,
        allowed: Callable[[Rows], Mask],
    ) -> Rows:
        """Return the first `limit` rows that are `allowed`, from the id `start` on."""
        found: list[tuple[tuple[bool, Id], int]] = []
        for run in self._current(connection, state):
            mark = 0 if start is None else max(0, bisect_right(run.marks, _key(start)) - 1)
            later, span = run.rows[mark * _MARK_ROWS :], (wanted := limit + _MARK_ROWS)
            while len(rows := later[:span][allowed(later[:span])]) < wanted and span < len(later):
                span *= 4
            for block in points.blocks(rows[:wanted]):
                keys = map(_key, points.fetch(connection, block.tolist())[0])
                found += zip(keys, block.tolist(), strict=True)
        rest = [row for key, row in sorted(found) if start is None or key >= _key(start)]
        return np.array(rest[:limit], np.int64)

    def _current(self, connection: Connection, state: StoreState) -> list[_SortedRun]:
        # A run of a later commit lacks the rows that have died since.
        runs = [run for run in self._runs if run.version <= state.version]
        start = runs[-1].stop if runs else 0
        if start < state.next_row:
            while runs and len(runs[-1].rows) <= 2 * (state.next_row - start):
                start = runs.pop().start
            self._runs = runs = [*runs, _sorted_run(connection, state, start)]
        return runs


def _key(id: Id) -> tuple[bool, Id]:
    return isinstance(id, str), id


def _sorted_run(connection: Connection, state: StoreState, start: int) -> _SortedRun:
    blocks, ids = [np.empty(0, np.int64)], list[Id]()
    for rows, some in points.scan(connection, start) if start else checked_scan(connection):
        if start:
            points.check(connection, rows)
        blocks.append(rows)
        ids += some
    order: list[int] = []
    for kind in (int, str):
        order += sorted((at for at, id in enumerate(ids) if type(id) is kind), key=ids.__getitem__)
    marks = [_key(ids[at]) for at in order[::_MARK_ROWS]]
    return _SortedRun(start, state.next_row, state.version, np.concatenate(blocks)[order], marks)
