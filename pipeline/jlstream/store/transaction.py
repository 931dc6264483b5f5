"""The changes of one commit, made in the database and in the state that will follow it."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Id, Rejected
from jlstream.store import database, points
from jlstream.store.id_index import Hashes, hash_ids
from jlstream.store.rows import MappedFile, RowTable
from jlstream.store.state import StoreState, as_rows
from jlstream.store.vector_files import VectorAppender

_LATEST_REJECTED = 20
_SHOWN_CHARACTERS = 500


class WriteTransaction:
    """It writes vectors at most once."""

    def __init__(
        self, connection: sqlite3.Connection, state: StoreState, appender: VectorAppender
    ) -> None:
        self.connection = connection
        self.state = state
        self.added: Rows = np.empty(0, np.int64)
        self.removed: Rows = np.empty(0, np.int64)
        self.dropped: list[MappedFile] = []
        self._appended: RowTable | None = None
        self._appender = appender
        self._finished = False

    @property
    def table(self) -> RowTable:
        """The vector files, with the rows that it has written."""
        return self._appended or self.state.table

    def write_vectors(self, vectors: Matrix) -> None:
        """Write the vectors that `name` then gives ids to, while the disk takes them in."""
        state = self.state
        self.added = np.arange(state.next_row, state.next_row + len(vectors))
        self._appended = self._appender.append(state.table, vectors, state.next_row, state.count)

    def name(
        self, ids: Sequence[Id], hashes: Hashes, payloads: Sequence[bytes | None] | None
    ) -> None:
        """Make points of the vectors written. The ids are distinct, and not stored."""
        now = max(time.time_ns() // 1000, self.state.time + 1)  # The clock may step back.
        points.insert(self.connection, self.state.next_row, ids, payloads, now)
        self.state = replace(self.state, time=now)
        self._count_added(hashes)

    def remove(self, rows: Rows) -> tuple[Rows, Hashes]:
        """Delete those of `rows` that are live. Return them, and the hashes of their ids."""
        rows, ids = points.ids_of(self.connection, rows)
        return rows, self._delete(rows, ids)

    def remove_found(self, found: dict[str, int]) -> None:
        """Delete the points that `StoreState.rows_of` found."""
        if found:
            self._delete(as_rows(found), list(found))

    def move(self, rows: Rows) -> None:
        """Write the points of ascending live `rows` again at the end, keeping their times."""
        self.write_vectors(self.state.table.gather(rows))
        points.renumber(self.connection, rows, self.state.next_row)
        removed, hashes = self.remove(rows)
        self._count_added(hashes[removed.argsort()])

    def record(
        self, written: int, rejected: Sequence[Rejected], positions: Mapping[str, Any]
    ) -> None:
        """Count the records of a batch, and move its sources' positions."""
        state = self.state
        self.state = replace(
            state, written=state.written + written, rejected=state.rejected + len(rejected)
        )
        database.move_positions(self.connection, positions)
        if rejected:
            latest = database.get(self.connection, "rejected", []) + [
                {"place": one.place, "cause": one.cause[:_SHOWN_CHARACTERS], "time": time.time()}
                for one in rejected[-_LATEST_REJECTED:]
            ]
            database.put(self.connection, "rejected", latest[-_LATEST_REJECTED:])

    def finish(self) -> StoreState:
        """Sync the vectors, forget files with no live row, and return the new state.

        It is done once, however often it is called.
        """
        if self._finished:
            return self.state
        self._finished = True
        state, table = self.state, self.table
        if self._appended:
            self._appender.sync()
            last = table.extents[-1]
            database.put_file(self.connection, last.first, len(last.records))
        if len(self.removed):
            touched = [table.extents[owner] for owner in np.unique(table.owners(self.removed))]
            self.dropped = [extent for extent in touched if self._is_dead(extent)]
            gone = {extent.first for extent in self.dropped}
            database.forget_files(self.connection, gone)
            table = RowTable([e for e in table.extents if e.first not in gone], table.width)
        state = self.state = replace(state, version=state.version + 1, table=table)
        database.put_counters(self.connection, [getattr(state, name) for name in database.COUNTERS])
        return state

    def _delete(self, rows: Rows, ids: Sequence[Id]) -> Hashes:
        hashes, state = hash_ids(ids), self.state
        points.delete(self.connection, rows)
        self.state = replace(
            state, count=state.count - len(rows), ids=state.ids.removed(hashes, rows)
        )
        self.removed = np.concatenate([self.removed, rows])
        return hashes

    def _is_dead(self, extent: MappedFile) -> bool:
        stop = extent.first + len(extent.records)
        return not len(points.between(self.connection, extent.first, stop, 1))

    def _count_added(self, hashes: Hashes) -> None:
        state, count = self.state, len(hashes)
        self.state = replace(
            state,
            count=state.count + count,
            next_row=state.next_row + count,
            ids=state.ids.added(hashes, self.added),
        )
