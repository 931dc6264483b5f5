"""The table of live points: the id, write time and payload of each row.

Statements take and return whole arrays as JSON. That is quicker than a step for each row, and
each step would hand the GIL to another thread.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from sqlite3 import Connection, DatabaseError, DataError
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from jlstream.arrays import Rows
from jlstream.batch import Id, Payload

Times = NDArray[np.int64]
"""Microseconds since 1970."""

_AMONG = "row IN (SELECT value FROM json_each(?))"
_ID_AS_JSON = "CASE typeof(id) WHEN 'blob' THEN json(CAST(id AS TEXT)) ELSE id END"
_FETCH = (
    "SELECT printf('[%s,%s,%s]', json_group_array(place),"
    f" json_group_array({_ID_AS_JSON}), json_group_array(payload))"
    " FROM (SELECT key AS place, value FROM json_each(?)) CROSS JOIN points ON row = value"
)
_INSERTED_AT_ONCE = 1024
_READ_AT_ONCE = 1 << 16


class MissingPointError(DatabaseError):
    """A row has no point: it was deleted, or within a transaction the database is damaged."""


def _stored(id: Id) -> Id | bytes:
    """SQLite's integers are signed, so the larger unsigned ones are kept as 20 digits' bytes."""
    return b"%20d" % id if isinstance(id, int) and id >= 1 << 63 else id


def _json(rows: Rows) -> str:
    return orjson.dumps(np.ascontiguousarray(rows), option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _arrays(connection: Connection, query: str, *values: object) -> list[Any]:
    return [orjson.loads(text) for text in connection.execute(query, values).fetchone()]


@lru_cache(maxsize=64)
def _insertion(count: int, with_payloads: bool) -> str:
    values = "?, ?1, CAST(? AS TEXT)" if with_payloads else "?, ?1, NULL"
    first = values.replace("?,", "?3,", 1)
    return f"INSERT INTO points VALUES (?2, {first})" + f", (NULL, {values})" * (count - 1)


def insert(
    connection: Connection,
    first: int,
    ids: Sequence[Id],
    payloads: Sequence[bytes | None] | None,
    time: int,
) -> None:
    """Add points as the rows from `first` on, which is above every row in the table."""
    start = 0
    while start < len(ids):
        # Sizes are powers of two, so that SQLite's few prepared statements serve every batch.
        count = min(_INSERTED_AT_ONCE, 1 << (len(ids) - start).bit_length() - 1)
        block = slice(start, start + count)
        statement = _insertion(count, payloads is not None)
        values: Sequence[Any] = ids[block]
        if payloads is not None:
            values = list(chain.from_iterable(zip(values, payloads[block], strict=True)))
        try:
            connection.execute(statement, (time, first + start, *values))
        except OverflowError:
            connection.execute(statement, (time, first + start, *map(_stored, values)))
        start += count


def delete(connection: Connection, rows: Rows) -> None:
    """Remove the points of `rows`."""
    connection.execute(f"DELETE FROM points WHERE {_AMONG}", (_json(rows),))


def renumber(connection: Connection, rows: Rows, first: int) -> None:
    """Copy the points of ascending `rows` to the rows from `first` on."""
    connection.execute(
        "INSERT INTO points SELECT ? + key, p.id, p.time, p.payload"
        " FROM json_each(?) AS j JOIN points AS p ON p.row = j.value",
        (first, _json(rows)),
    )


def ids_of(connection: Connection, rows: Rows) -> tuple[Rows, list[Id]]:
    """Return those of `rows` that are live, once each, and their ids."""
    query = f"SELECT json_group_array(row), json_group_array({_ID_AS_JSON}) FROM points WHERE "
    found, ids = _arrays(connection, query + _AMONG, _json(rows))
    return np.array(found, np.int64), ids


def fetch(connection: Connection, rows: list[int]) -> tuple[list[Id], list[str | None]]:
    """Return the ids and the payloads of `rows`, which are live."""
    (found,) = connection.execute(_FETCH, (orjson.dumps(rows).decode(),)).fetchone()
    places, ids, payloads = orjson.loads(found)
    if len(places) != len(rows):
        raise MissingPointError("a point that is indexed is missing from the database")
    if places != sorted(places):  # SQLite promises no order within an aggregate.
        order = np.argsort(places)
        return [ids[at] for at in order], [payloads[at] for at in order]
    return ids, payloads


def payloads_of(connection: Connection, rows: Rows) -> list[Payload | None]:
    """Return the payload of each of `rows`, and None for a dead one."""
    query = "SELECT '[' || group_concat(printf('[%d,%s]', row, payload)) || ']' FROM points"
    query += f" WHERE {_AMONG} AND payload IS NOT NULL"
    try:
        (text,) = connection.execute(query, (_json(rows),)).fetchone()
    except DataError:  # Together they pass SQLite's limit of 1 GB on a string.
        return [one for half in np.array_split(rows, 2) for one in payloads_of(connection, half)]
    by_row = dict(orjson.loads(text or "[]"))
    return [by_row.get(row) for row in rows.tolist()]


def scan(connection: Connection, start: int = 0) -> Iterator[tuple[Rows, list[Id]]]:
    """Yield the live rows from `start` on with their ids, in ascending blocks."""
    query = (
        f"SELECT json_group_array(row), json_group_array({_ID_AS_JSON})"
        f" FROM (SELECT row, id FROM points WHERE row > ? ORDER BY row LIMIT {_READ_AT_ONCE})"
    )
    rows, ids = _arrays(connection, query, start - 1)
    while rows:
        yield np.array(rows, np.int64), ids
        rows, ids = _arrays(connection, query, rows[-1])


def between(connection: Connection, start: int, stop: int, limit: int) -> Rows:
    """Return the first live rows from `start` up to `stop`."""
    found = connection.execute(
        "SELECT row FROM points WHERE row >= ? AND row < ? ORDER BY row LIMIT ?",
        (start, stop, limit),
    )
    return np.array([row for (row,) in found], np.int64)


def count_between(connection: Connection, start: int, stop: int) -> int:
    """Return how many rows from `start` up to `stop` are live."""
    query = "SELECT count(*) FROM points WHERE row >= ? AND row < ?"
    return int(connection.execute(query, (start, stop)).fetchone()[0])


def live_rows(connection: Connection) -> Rows:
    """Return every live row, ascending."""
    query = "SELECT json_group_array(row) FROM (SELECT row FROM points ORDER BY row)"
    return np.array(_arrays(connection, query)[0], np.int64)


def oldest(connection: Connection, limit: int) -> tuple[Rows, Times]:
    """Return the rows written longest ago, oldest first, and their times."""
    rows, times = _arrays(
        connection,
        "SELECT json_group_array(row), json_group_array(time)"
        " FROM (SELECT row, time FROM points ORDER BY time, row LIMIT ?)",
        limit,
    )
    return np.array(rows, np.int64), np.array(times, np.int64)


def in_id_order(connection: Connection, start: Id | None, limit: int, among: Rows | None) -> Rows:
    """Return rows by id, integers before strings, from the id `start` on."""
    conditions, values = ["true"], list[object]()
    if among is not None:
        conditions.append(_AMONG)
        values.append(_json(among))
    if start is not None:
        conditions.append("(typeof(id) = 'text', id) >= (?, ?)")
        values += [isinstance(start, str), _stored(start)]
    found = connection.execute(
        f"SELECT row FROM points WHERE {' AND '.join(conditions)}"
        " ORDER BY typeof(id) = 'text', id LIMIT ?",
        (*values, limit),
    )
    return np.array([row for (row,) in found], np.int64)
