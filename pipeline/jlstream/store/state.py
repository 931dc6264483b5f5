"""A store as one commit left it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Rows
from jlstream.batch import Id
from jlstream.store.disk import DamageError
from jlstream.store.id_index import Hashes, IdIndex, hash_ids
from jlstream.store.rows import RowTable
from jlstream.store.sqlite import database, entries, points, removals
from jlstream.store.vector_files import mapped_snapshot


@dataclass(frozen=True)
class StoreState:
    """Immutable. It goes with a database transaction that sees the same `version`."""

    version: int
    count: int
    next_row: int
    written: int
    rejected: int
    time: int
    """Of the last write, in microseconds by the store's clock."""
    clock_lead: int
    """How far that clock was then ahead of the system's."""
    id_sum: int
    """The sum of the live points' id checksums."""
    table: RowTable
    ids: IdIndex

    @classmethod
    def read(cls, connection: Connection, store: Path, width: int) -> "StoreState":
        """Begin a transaction and read its state. All is checked but payloads and vectors."""
        table = mapped_snapshot(connection, store, width)
        database.check_pages(connection)
        entries.check(connection)
        return cls._of(connection, table)

    @classmethod
    def _of(cls, connection: Connection, table: RowTable) -> "StoreState":
        counters, ids = entries.counters(connection), IdIndex()
        for rows, found in checked_scan(connection):
            if rows[-1] >= counters["next_row"] or not table.holds(rows):
                raise DamageError("the list of vector files leaves out some points")
            ids = ids.added(hash_ids(found), rows)
        return cls(table=table, ids=ids, **counters)

    def followed(self, connection: Connection, store: Path) -> tuple["StoreState", Rows, Rows]:
        """Begin a transaction. Return its state, and the rows added and removed since this one."""
        table = mapped_snapshot(connection, store, self.table.width, self.table)
        counters = entries.counters(connection)
        if counters["version"] < self.version:
            raise DamageError("it has gone back to an earlier commit")
        total = counters["next_row"] - counters["count"]
        logged = removals.since(connection, self.next_row - self.count, total)
        if logged is None:
            new = self._of(connection, table)
            live = new.ids.rows()
            removed = np.setdiff1d(self.ids.rows(), live, assume_unique=True)
            return new, live[live.searchsorted(self.next_row) :], removed
        known = logged[0] < self.next_row
        removed, gone = logged[0][known], list(compress(logged[1], known))
        ids, added = self.ids.removed(hash_ids(gone), removed), [removed[:0]]
        id_sum = self.id_sum - sum(points.id_checksums(removed.tolist(), gone))
        for rows, found in points.scan(connection, self.next_row):
            ids = ids.added(hash_ids(found), rows)
            id_sum += sum(points.id_checksums(rows.tolist(), found))
            added.append(rows)
        if id_sum != counters["id_sum"] and not entries.is_format_1(connection):
            if self.id_sum or not self.count:
                raise DamageError("the ids of the latest points fail their checksum")
            self._of(connection, table)  # This state is of format 1, which kept no sum.
        return StoreState(table=table, ids=ids, **counters), np.concatenate(added), removed

    def rows_of(
        self, connection: Connection, ids: Sequence[Id], hashes: Hashes | None = None
    ) -> dict[str, int]:
        """Return the row of each of `ids` that is stored, under the id as a string."""
        candidates = self.ids.candidates(hash_ids(ids) if hashes is None else hashes)
        if not len(candidates):
            return {}
        rows, found = points.ids_of(connection, candidates)
        wanted = set(map(str, ids))
        pairs = zip(map(str, found), rows.tolist(), strict=True)
        stored = {name: row for name, row in pairs if name in wanted}
        if len(stored) < len(candidates):  # Hashes have collided, or an id is damaged or missing.
            points.check(connection, np.setdiff1d(candidates, as_rows(stored)))
        return stored

    @property
    def dead(self) -> int:
        """How many rows of the vector files were deleted or overwritten."""
        return sum(len(extent.records) for extent in self.table.extents) - self.count


def checked_scan(connection: Connection) -> Iterator[tuple[Rows, list[Id]]]:
    """Yield every live row with its id, in ascending blocks. Damage is raised at the end."""
    counters, format_1 = entries.counters(connection), entries.is_format_1(connection)
    count = id_sum = 0
    for rows, ids in points.scan(connection):
        if format_1 and not set(map(type, ids)) <= {int, str}:
            raise DamageError("an id is neither an integer nor a string")
        count += len(rows)
        id_sum += 0 if format_1 else sum(points.id_checksums(rows.tolist(), ids))
        yield rows, ids
    if count != counters["count"]:
        raise DamageError(f"it holds {count} points, and should hold {counters['count']}")
    if id_sum != counters["id_sum"]:
        for rows, _ in points.scan(connection):
            points.check(connection, rows)  # Names the point.
        raise DamageError("the ids fail their checksum")


def as_rows(found: dict[str, int]) -> Rows:
    """Return the rows of `StoreState.rows_of` as an array."""
    return np.fromiter(found.values(), np.int64, len(found))
