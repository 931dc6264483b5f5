"""A store as one commit left it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Rows
from jlstream.batch import Id
from jlstream.store import database, points
from jlstream.store.id_index import Hashes, IdIndex, hash_ids
from jlstream.store.rows import RowTable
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
    """Of the last write, in microseconds since 1970."""
    table: RowTable
    ids: IdIndex

    @classmethod
    def read(
        cls, connection: Connection, store: Path, width: int, earlier: "StoreState | None" = None
    ) -> "StoreState":
        """Begin a transaction and read its state: only the changes, given an `earlier` one."""
        table = mapped_snapshot(connection, store, width)
        counters = database.counters(connection)
        ids, known = (earlier.ids, earlier.count) if earlier else (IdIndex(), 0)
        for rows, found in points.scan(connection, earlier.next_row if earlier else 0):
            ids, known = ids.added(hash_ids(found), rows), known + len(rows)
        if known != counters["count"]:
            ids = ids.without(np.setdiff1d(ids.rows(), points.live_rows(connection), True))
        return cls(table=table, ids=ids, **counters)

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
        return {name: row for name, row in pairs if name in wanted}

    @property
    def dead(self) -> int:
        """How many rows of the vector files were deleted or overwritten."""
        return sum(len(extent.records) for extent in self.table.extents) - self.count


def as_rows(found: dict[str, int]) -> Rows:
    """Return the rows of `StoreState.rows_of` as an array."""
    return np.fromiter(found.values(), np.int64, len(found))
