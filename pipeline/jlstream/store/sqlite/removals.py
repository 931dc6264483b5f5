"""The latest deletions, by which a reader follows its writer without reading every point.

An entry is one commit's. Its key is how many rows the store had ever removed after that commit.
"""

from collections.abc import Iterator
from sqlite3 import Connection

import numpy as np
import orjson

from jlstream.arrays import Rows
from jlstream.batch import Id
from jlstream.store.disk import DamageError
from jlstream.store.sqlite.entries import checksum, is_format_1

# A choice: a megabyte or so. A reader further behind reads every id, once for that many deletions.
KEPT_ROWS = 1 << 16


def record(connection: Connection, total: int, rows: Rows, ids: list[Id]) -> None:
    """Note a commit's deletions, and forget the oldest."""
    connection.execute("DELETE FROM removals WHERE total <= ?", (total - KEPT_ROWS,))
    if len(rows) <= KEPT_ROWS:
        value = orjson.dumps([rows, ids], option=orjson.OPT_SERIALIZE_NUMPY)
        stored = checksum(str(total), value)
        connection.execute("INSERT INTO removals VALUES (?, ?, ?)", (total, stored, value))


def since(connection: Connection, earlier: int, total: int) -> tuple[Rows, list[Id]] | None:
    """Return the rows and ids removed between two totals, or None if not all are on record."""
    rows: list[int] = []
    ids: list[Id] = []
    if earlier < total:
        for value in _values(connection, earlier):
            some_rows, some_ids = orjson.loads(value)
            rows += some_rows
            ids += some_ids
    return (np.array(rows, np.int64), ids) if len(rows) == total - earlier else None


def check(connection: Connection) -> None:
    """Read every entry."""
    list(_values(connection, 0))


def _values(connection: Connection, earlier: int) -> Iterator[bytes]:
    if is_format_1(connection):
        return
    query = "SELECT total, checksum + 0, CAST(value AS BLOB) FROM removals WHERE total > ?"
    for total, stored, value in connection.execute(query, (earlier,)).fetchall():
        if checksum(str(total), value or b"") != stored:
            raise DamageError("the record of a deletion fails its checksum")
        yield value
