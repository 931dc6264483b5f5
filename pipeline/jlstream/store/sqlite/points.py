"""The table of live points: the id, write time, checksum and payload of each row.

Statements take and return whole arrays as JSON. That is quicker than a step for each row, and
each step would hand the GIL to another thread.

A point's *id checksum* is the CRC-32 of its id as JSON, started from its row number. The state
holds their sum. The stored checksum carries that CRC on over the payload, and adds the time.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from sqlite3 import Connection, DatabaseError, DataError
from typing import Any
from zlib import crc32

import numpy as np
import orjson

from jlstream.arrays import Rows
from jlstream.batch import Id, Payload
from jlstream.store.disk import DamageError
from jlstream.store.sqlite.entries import is_format_1

_AMONG = "row IN (SELECT value FROM json_each(?))"
_IDS = (  # Numbers and text sort before every blob.
    "json_group_array(CASE WHEN points.id < x'' THEN points.id"
    " ELSE json(CAST(points.id AS TEXT)) END)"
)
_FETCH = (
    f"SELECT CAST({_IDS} AS BLOB), CAST(group_concat(ifnull(payload, ''), x'1e') AS BLOB),"
    " total(checksum - time) FROM json_each(?) AS wanted CROSS JOIN points ON row = wanted.value"
)
_FETCH_FEW = {  # Bound values spare a query of 10 hits about 5 µs of JSON.
    count: _FETCH.replace("json_each(?)", f"(VALUES {','.join(['(?)'] * count)})").replace(
        "wanted.value", "wanted.column1"
    )
    for count in range(1, 17)
}
_READ = _FETCH.replace("SELECT", "SELECT json_group_array(row),")
_READ_FORMAT_1 = _READ.replace("total(checksum - time)", "0")
_ROWS_AND_IDS = f"SELECT CAST(printf('[%s,%s]', json_group_array(row), {_IDS}) AS BLOB) FROM "
_INSERTED_AT_ONCE = 1024  # At three values a row, well within SQLite's 32,766 a statement.
_READ_AT_ONCE = 1 << 16  # Ids of the greatest length then stay within SQLite's 1 GB a string.
BLOCK_ROWS = 512  # So do payloads of a usual length, and `read` halves the others.


class MissingPointError(DamageError):
    """A row has no point: it was deleted, or within a transaction the database is damaged."""


def id_checksums(rows: Iterable[int], ids: Iterable[Id]) -> Iterator[int]:
    """Yield the id checksum of each point."""
    return map(crc32, map(orjson.dumps, ids), rows)


def _stored(id: Id) -> Id | bytes:
    """SQLite's integers are signed, so the larger unsigned ones are kept as 20 digits' bytes."""
    return b"%20d" % id if isinstance(id, int) and id >= 1 << 63 else id


def _json(rows: Rows) -> str:
    return orjson.dumps(np.ascontiguousarray(rows), option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _arrays(connection: Connection, query: str, *values: object) -> list[Any]:
    try:
        arrays: list[Any] = orjson.loads(connection.execute(query, values).fetchone()[0])
    except orjson.JSONDecodeError:
        raise DamageError("an id is unreadable") from None
    return arrays


@lru_cache(maxsize=64)
def _insertion(count: int, with_payloads: bool) -> str:
    values = f"?, ?1, ?1 + ?, {'CAST(? AS TEXT)' if with_payloads else 'NULL'}"
    first = values.replace("?,", "?3,", 1)
    return f"INSERT INTO points VALUES (?2, {first})" + f", (NULL, {values})" * (count - 1)


def insert(
    connection: Connection,
    first: int,
    ids: Sequence[Id],
    payloads: Sequence[bytes | None] | None,
    time: int,
) -> int:
    """Add points as the rows from `first` on, above every row. Return their id checksums' sum."""
    checksums = list(id_checksums(range(first, first + len(ids)), ids))
    width = 2 if payloads is None else 3
    values: list[Any] = [None] * (width * len(ids))
    values[::width], values[1::width] = ids, checksums
    if payloads is not None:
        values[1::width] = map(crc32, [text or b"" for text in payloads], checksums)
        values[2::width] = payloads
    start = 0
    while start < len(ids):
        # Sizes are powers of two, so that SQLite's few prepared statements serve every batch.
        count = min(_INSERTED_AT_ONCE, 1 << (len(ids) - start).bit_length() - 1)
        statement = _insertion(count, payloads is not None)
        block = values[start * width : (start + count) * width]
        try:
            connection.execute(statement, (time, first + start, *block))
        except OverflowError:
            connection.execute(statement, (time, first + start, *map(_stored, block)))
        start += count
    return sum(checksums)


def delete(connection: Connection, rows: Rows) -> None:
    """Remove the points of `rows`."""
    connection.execute(f"DELETE FROM points WHERE {_AMONG}", (_json(rows),))


def restore(
    connection: Connection, rows: Rows, ids: list[Id], times: list[int], payloads: list[bytes]
) -> None:
    """Add a block of points that have their rows and times already."""
    numbers = rows.tolist()
    checksums = map(crc32, payloads, id_checksums(numbers, ids))
    values = zip(numbers, map(_stored, ids), times, checksums, payloads, strict=True)
    connection.execute(
        "INSERT INTO points SELECT column1, column2, column3, column3 + column4,"
        " nullif(CAST(column5 AS TEXT), '')"
        f" FROM (VALUES {', '.join(['(?, ?, ?, ?, ?)'] * len(rows))})",
        list(chain.from_iterable(values)),
    )


def copy(connection: Connection, rows: Rows, first: int) -> int:
    """Copy the points of `rows` to the rows from `first` on. Return their id checksums' sum."""
    id_sum = 0
    for block in blocks(rows):
        ids, payloads = fetch(connection, block.tolist())
        numbers = np.arange(first, first := first + len(block))
        restore(connection, numbers, ids, times_of(connection, block), payloads)
        id_sum += sum(id_checksums(numbers.tolist(), ids))
    return id_sum


def times_of(connection: Connection, rows: Rows) -> list[int]:
    """Return when live `rows` were written. `read` is what checks those times."""
    query = "SELECT json_group_array(json_array(row, CAST(time AS INTEGER))) FROM points WHERE "
    by_row = dict(_arrays(connection, query + _AMONG, _json(rows)))
    return [by_row.get(row) or 0 for row in rows.tolist()]


def ids_of(connection: Connection, rows: Rows) -> tuple[Rows, list[Id]]:
    """Return those of `rows` that are live, once each, and their ids. The caller checks those."""
    found, ids = _arrays(connection, f"{_ROWS_AND_IDS} points WHERE {_AMONG}", _json(rows))
    return np.array(found, np.int64), ids


def read(connection: Connection, rows: Rows) -> tuple[list[int], list[Id], list[bytes]]:
    """Return those of `rows` that are live, with their ids and payloads, all checked.

    A payload is JSON, or empty for none.
    """
    format_1 = is_format_1(connection)
    try:
        cursor = connection.execute(_READ_FORMAT_1 if format_1 else _READ, (_json(rows),))
        numbers, names, joined, total = cursor.fetchone()
        found, ids = orjson.loads(numbers), orjson.loads(names)
    except orjson.JSONDecodeError:
        raise DamageError("an id is unreadable") from None
    except DataError:  # Together they pass SQLite's limit of 1 GB on a string.
        if len(rows) < 2:
            raise DamageError("a payload has an impossible length") from None
        halves = zip(*(read(connection, half) for half in np.array_split(rows, 2)), strict=True)
        found, ids, payloads = (list(chain(*pair)) for pair in halves)
        return found, ids, payloads
    payloads = (joined or b"").split(b"\x1e") if found else []  # JSON cannot hold that byte.
    if len(payloads) == len(found) and (
        _are_json(payloads)
        if format_1
        else sum(map(crc32, payloads, id_checksums(found, ids))) == total
    ):
        return found, ids, payloads
    if len(found) > 1:
        for half in np.array_split(np.array(found, np.int64), 2):
            read(connection, half)
    raise DamageError(
        f"the point in row {found[0]}, whose id reads {ids[0]!r:.80}, fails its check"
    )


def _are_json(payloads: list[bytes]) -> bool:
    try:
        return all(isinstance(orjson.loads(text), dict) for text in payloads if text)
    except orjson.JSONDecodeError:
        return False


def fetch(connection: Connection, rows: list[int]) -> tuple[list[Id], list[bytes]]:
    """Return the ids and the payloads of `rows`, which are live."""
    try:  # Every query comes here. If the checksums hold, they prove the rows as well.
        few = _FETCH_FEW.get(len(rows))
        values = rows if few else (orjson.dumps(rows).decode(),)
        names, joined, total = connection.execute(few or _FETCH, values).fetchone()
        ids, payloads = orjson.loads(names), (joined or b"").split(b"\x1e")
        checksums = map(crc32, payloads, map(crc32, map(orjson.dumps, ids), rows))
        if len(ids) == len(payloads) == len(rows) and sum(checksums) == total:
            return ids, payloads
    except (DatabaseError, ValueError):  # Format 1, or a fault that `read` will name.
        pass
    found, ids, payloads = read(connection, np.array(rows, np.int64))
    if found != rows:
        places = {row: place for place, row in enumerate(found)}
        if missing := set(rows) - set(places):
            raise MissingPointError(f"the point in row {min(missing)} is missing")
        order = [places[row] for row in rows]  # SQLite promises no order within an aggregate.
        return [ids[at] for at in order], [payloads[at] for at in order]
    return ids, payloads


def check(connection: Connection, rows: Rows) -> None:
    """Read the points of `rows`, which are live, for their checksums alone."""
    for block in blocks(rows):
        fetch(connection, block.tolist())


def blocks(rows: Rows) -> Iterator[Rows]:
    """Yield `rows` in parts whose payloads fit in memory."""
    return (rows[at : at + BLOCK_ROWS] for at in range(0, len(rows), BLOCK_ROWS))


def payloads_of(connection: Connection, rows: Rows) -> list[Payload | None]:
    """Return the payload of each of `rows`, which are live."""
    payloads = fetch(connection, rows.tolist())[1] if len(rows) else []
    return list(orjson.loads(b"[%s]" % b",".join([text or b"null" for text in payloads])))


def scan(connection: Connection, start: int = 0) -> Iterator[tuple[Rows, list[Id]]]:
    """Yield the live rows from `start` on in ascending blocks, with ids that the caller checks."""
    query = f"(SELECT row, id FROM points WHERE row > ? ORDER BY row LIMIT {_READ_AT_ONCE}) points"
    last = start - 1
    while (block := _arrays(connection, _ROWS_AND_IDS + query, last))[0]:
        rows = np.array(block[0], np.int64)
        if rows[0] <= last or (rows[1:] <= rows[:-1]).any():
            raise DamageError(f"the points after row {last} are out of order")
        yield rows, block[1]
        last = int(rows[-1])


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


def index_times(connection: Connection) -> None:
    """Make `oldest` quick. Only a store that is opened with a window pays for this."""
    connection.execute("CREATE INDEX IF NOT EXISTS points_by_time ON points (time)")


def oldest(connection: Connection, limit: int, before: int = (1 << 63) - 1) -> Rows:
    """Return the rows written longest ago, and `before` that time. Their times are checked."""
    query = (
        "SELECT json_group_array(row)"
        " FROM (SELECT row FROM points WHERE time < ? ORDER BY time, row LIMIT ?)"
    )
    rows = np.array(_arrays(connection, query, before, limit), np.int64)
    check(connection, rows)
    if any(time >= before for time in times_of(connection, rows)):
        raise DamageError("the index of write times disagrees with the points")
    return rows
