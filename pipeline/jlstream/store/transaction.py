"""The changes of one commit, made in the database and in the state that will follow it."""

import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Id, Rejected
from jlstream.store.clock import StoreClock
from jlstream.store.disk import DamageError
from jlstream.store.id_index import Hashes, hash_ids
from jlstream.store.rows import MappedFile, RowTable
from jlstream.store.sqlite import entries, points, removals
from jlstream.store.state import StoreState, as_rows
from jlstream.store.vector_files import VectorAppender

_LATEST_REJECTED = 20
_SHOWN_CHARACTERS = 500
_COPIED_VALUES = 1 << 22  # Stored vectors are copied 16 MB at a time.
_NO_ROWS: Rows = np.empty(0, np.int64)


class WriteTransaction:
    """It writes vectors at most once."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        state: StoreState,
        appender: VectorAppender,
        clock: StoreClock,
    ) -> None:
        self.connection = connection
        self.state = replace(state, clock_lead=clock.lead(state.clock_lead))
        self.now = max(clock.now(), state.time + 1)
        self.added = self.removed = _NO_ROWS
        self.dropped: list[MappedFile] = []
        self._removed_ids: list[Id] = []
        self._appended: RowTable | None = None
        self._appender = appender
        self._finished = False

    @property
    def table(self) -> RowTable:
        """The vector files, with the rows that it has written."""
        return self._appended or self.state.table

    def write_vectors(self, vectors: Matrix | None, copied: Rows = _NO_ROWS) -> None:
        """Write `vectors`, then those of the rows `copied`.

        `name` gives them ids, while the disk takes them in.
        """
        state, new = self.state, [] if vectors is None else [vectors]
        step = max(1, _COPIED_VALUES // state.table.width)
        copies = (state.table.gather(copied[at : at + step]) for at in range(0, len(copied), step))
        rows = range(state.next_row, state.next_row + sum(map(len, new)) + len(copied))
        self.added = np.arange(rows.start, rows.stop)
        self._appended = self._appender.append(state.table, chain(new, copies), rows, state.count)

    def name(
        self, ids: Sequence[Id], hashes: Hashes, payloads: Sequence[bytes | None] | None
    ) -> None:
        """Make points of the vectors written. The ids are distinct, and not stored."""
        id_sum = points.insert(self.connection, self.state.next_row, ids, payloads, self.now)
        self.state = replace(self.state, time=self.now)
        self._count_added(hashes, id_sum)

    def remove(self, rows: Rows) -> Hashes:
        """Delete live `rows`. Return the hashes of their ids, by ascending row."""
        found, ids = points.ids_of(self.connection, rows)
        if len(found) != len(rows):
            raise DamageError("a point that is to be deleted is missing")
        hashes, state = hash_ids(ids), self.state
        self.state = replace(
            state,
            count=state.count - len(found),
            ids=state.ids.removed(hashes, found),
            id_sum=state.id_sum - sum(points.id_checksums(found.tolist(), ids)),
        )
        points.delete(self.connection, found)
        self.removed = np.concatenate([self.removed, found])
        self._removed_ids += ids
        return hashes[found.argsort()]

    def remove_found(self, found: dict[str, int]) -> None:
        """Delete the points that `StoreState.rows_of` found."""
        if found:
            self.remove(as_rows(found))

    def move(self, rows: Rows) -> None:
        """Write the points of ascending live `rows` again at the end, keeping their times."""
        self.write_vectors(None, rows)
        id_sum = points.copy(self.connection, rows, self.state.next_row)
        self._count_added(self.remove(rows), id_sum)

    def record(
        self, written: int, rejected: Sequence[Rejected], positions: Mapping[str, Any]
    ) -> None:
        """Count the records of a batch, and move its sources' positions."""
        state = self.state
        self.state = replace(
            state, written=state.written + written, rejected=state.rejected + len(rejected)
        )
        entries.move_positions(self.connection, positions)
        if rejected:
            latest = entries.get(self.connection, "rejected", []) + [
                {"place": one.place, "cause": one.cause[:_SHOWN_CHARACTERS], "time": time.time()}
                for one in rejected[-_LATEST_REJECTED:]
            ]
            entries.put(self.connection, "rejected", latest[-_LATEST_REJECTED:])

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
        if len(self.removed):
            touched = [table.extents[owner] for owner in np.unique(table.owners(self.removed))]
            self.dropped = [extent for extent in touched if self._is_dead(extent)]
            gone = {extent.first for extent in self.dropped}
            table = RowTable([e for e in table.extents if e.first not in gone], table.width)
            total = state.next_row - state.count
            removals.record(self.connection, total, self.removed, self._removed_ids)
        if self._appended or self.dropped:
            files = [(extent.first, len(extent.records)) for extent in table.extents]
            entries.put_files(self.connection, files)
        state = self.state = replace(state, version=state.version + 1, table=table)
        counters = {name: getattr(state, name) for name in entries.COUNTERS}
        entries.put_counters(self.connection, counters)
        return state

    def _is_dead(self, extent: MappedFile) -> bool:
        """The table's word alone would let a damaged page delete a sound file."""
        stop = extent.first + len(extent.records)
        if len(points.between(self.connection, extent.first, stop, 1)):
            return False
        if self.state.ids.holds_between(extent.first, stop):
            raise DamageError(f"the points of {extent.path.name} are missing")
        return True

    def _count_added(self, hashes: Hashes, id_sum: int) -> None:
        state, count = self.state, len(hashes)
        self.state = replace(
            state,
            count=state.count + count,
            next_row=state.next_row + count,
            id_sum=state.id_sum + id_sum,
            ids=state.ids.added(hashes, self.added),
        )
