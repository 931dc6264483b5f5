"""The database's small values: counters, settings, file lengths, positions and reports.

Each has a checksum. The table `state` repeats them all, which exposes one that has gone missing.
Format 1 has no checksums, and is only read.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from sqlite3 import Connection, DatabaseError
from typing import Any
from zlib import crc32

import orjson

from jlstream.store.disk import DamageError, is_damage

COUNTERS = "version", "count", "next_row", "written", "rejected", "time", "clock_lead", "id_sum"

HELD = "held:"
"""Starts the names of what a source holds for later. They move as positions do, but may be many."""
LAST = "~"
"""Ends a range of held names, none of which has it after its prefix."""

_FILES = "files"
# Adding 0 makes a number of whatever damage has left there.
_READ_STATE = (
    f"SELECT {' + 0, '.join(COUNTERS)} + 0, CAST(checksums AS BLOB), checksum + 0 FROM state"
)


class StoreConnection(Connection):
    """A connection, with what was found out as it was opened."""

    format_1: bool = False
    stamp: object = None
    """If it takes no locks: how the files looked. It is of use only while they still do."""


def is_format_1(connection: Connection) -> bool:
    """Return whether the database has format 1. A writer may migrate it under a reader."""
    if not (isinstance(connection, StoreConnection) and connection.format_1):
        return False
    connection.format_1 = (1,) in connection.execute("PRAGMA user_version").fetchall()
    return connection.format_1


@contextmanager
def reading(connection: Connection) -> Iterator[None]:
    """See one commit throughout: that of the transaction under way, if there is one."""
    if connection.in_transaction:
        yield
        return
    with connection:
        connection.execute("BEGIN")
        yield


def checksum(name: str, value: bytes) -> int:
    """Return the CRC-32 of a name followed by its value."""
    return crc32(value, crc32(name.encode()))


def start(connection: Connection) -> None:
    """Write the state of an empty store."""
    _put_state(connection, [0] * len(COUNTERS), {_FILES: _of_files([])})


def counters(connection: Connection) -> dict[str, int]:
    """Return the `COUNTERS` of the last commit."""
    if not is_format_1(connection):
        return dict(zip(COUNTERS, _state(connection)[0], strict=True))
    values = connection.execute("SELECT *, 0, 0 FROM state").fetchone() or ()
    if len(values) != len(COUNTERS) or not all(type(v) is int and v >= 0 for v in values):
        raise DamageError("the counters are unreadable")
    return dict(zip(COUNTERS, values, strict=True))


def put_counters(connection: Connection, values: Mapping[str, int]) -> None:
    """Record the `COUNTERS`. One that is not given is 0."""
    _put_state(connection, [values.get(name, 0) for name in COUNTERS], _checksums(connection))


def version(connection: Connection) -> int:
    """Return how many commits have changed the points."""
    return counters(connection)["version"]


def get_blob(connection: Connection, key: str, table: str = "blobs") -> bytes | None:
    """Return the bytes kept under `key`, within a transaction."""
    if is_format_1(connection):
        query = f"SELECT CAST(value AS BLOB) FROM {table} WHERE key = ?"
        found = connection.execute(query, (key,)).fetchone()
        return found[0] if found else None
    if (expected := _checksums(connection).get(f"{table}.{key}")) is None:
        return None
    return read_alone(connection, table, key, expected)


def put_blob(connection: Connection, key: str, value: bytes, table: str = "blobs") -> None:
    """Keep bytes under `key`."""
    stored = checksum(key, value)
    connection.execute(
        f"INSERT INTO {table} VALUES (?1, ?2, ?3)"
        " ON CONFLICT (key) DO UPDATE SET checksum = ?2, value = ?3",
        (key, stored, value.decode() if table == "meta" else value),
    )
    _put_checksum(connection, f"{table}.{key}", stored)


def get(connection: Connection, key: str, default: Any = None) -> Any:
    """Return the JSON value kept under `key`, within a transaction."""
    value = get_blob(connection, key, "meta")
    try:
        return default if value is None else json.loads(value)
    except ValueError:
        raise DamageError(f"the entry {key!r} is not JSON") from None


def put(connection: Connection, key: str, value: object) -> None:
    """Keep a JSON value under `key`."""
    put_blob(connection, key, json.dumps(value).encode(), "meta")


def read_alone(connection: Connection, table: str, key: str, expected: int | None = None) -> bytes:
    """Return an entry that must exist, without asking the state about it."""
    query = f"SELECT CAST(value AS BLOB), checksum + 0 FROM {table} WHERE key = ?"
    value, stored = connection.execute(query, (key,)).fetchone() or (None, None)
    if not isinstance(value, bytes):
        raise DamageError(f"the entry {key!r} is missing")
    if checksum(key, value) != stored or expected not in (None, stored):
        raise DamageError(f"the entry {key!r} fails its checksum")
    return value


def files(connection: Connection) -> list[tuple[int, int]]:
    """Return the first row and the committed length of each vector file, within a transaction."""
    query = (
        "SELECT CAST(ifnull(first_row, 0) AS INTEGER), max(0, CAST(ifnull(count, 0) AS INTEGER))"
    )
    found = sorted(connection.execute(f"{query} FROM files").fetchall())
    if not is_format_1(connection) and _checksums(connection).get(_FILES) != _of_files(found):
        raise DamageError("the list of vector files fails its checksum")
    return found


def put_files(connection: Connection, ascending: list[tuple[int, int]]) -> None:
    """Record what `files` returns."""
    connection.execute("DELETE FROM files")
    connection.execute(
        "INSERT INTO files"
        " SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?)",
        (orjson.dumps(ascending).decode(),),
    )
    _put_checksum(connection, _FILES, _of_files(ascending))


def _of_files(ascending: list[tuple[int, int]]) -> int:
    return crc32(orjson.dumps(ascending))


def positions(connection: Connection, *, with_held: bool = False) -> dict[str, Any]:
    """Return where each source stands."""
    with reading(connection):
        found, faults = sound_positions(connection, with_held=with_held)
    if faults:
        raise DamageError(faults[0])
    return found


def sound_positions(connection: Connection, *, with_held: bool) -> tuple[dict[str, Any], list[str]]:
    """Return the positions that are sound, and what is wrong with the others."""
    found, faults = {}, []
    totals = dict.fromkeys(("positions", "held") if with_held else ("positions",), 0)
    where = "true" if with_held else "source < ? OR source > ?"
    bounds = () if with_held else (json.dumps(HELD), json.dumps(HELD + LAST))
    try:
        for line in _position_lines(connection, where, *bounds):
            try:
                name, position = _position(*line)
            except DamageError as error:
                faults.append(str(error))
            else:
                found[name] = position
                totals[_group(name)] = totals.get(_group(name), 0) + (line[2] or 0)
        if not (faults or is_format_1(connection)):
            stored = _checksums(connection)
            if any(total != stored.get(group, 0) for group, total in totals.items()):
                faults.append("the position of a source is missing")
    except DatabaseError as error:
        if not is_damage(error):
            raise
        faults.append(f"positions may be missing: {error}")
    return found, faults


def held(connection: Connection, first: str, last: str, limit: int) -> dict[str, Any]:
    """Return values under `HELD` by name, from `first` to `last`. -1 is no limit."""
    bounds = json.dumps(HELD + first), json.dumps(HELD + last)
    where = "source BETWEEN ? AND ? ORDER BY source LIMIT ?"
    found = (_position(*line) for line in _position_lines(connection, where, *bounds, limit))
    return {name.removeprefix(HELD): value for name, value in found}


def _position_lines(connection: Connection, where: str, *values: object) -> list[Any]:
    stored = "NULL" if is_format_1(connection) else "ifnull(checksum + 0, -1)"
    columns = f"CAST(source AS BLOB), CAST(position AS BLOB), {stored}"
    return connection.execute(f"SELECT {columns} FROM positions WHERE {where}", values).fetchall()


def _position(source: bytes, text: bytes, stored: int | None) -> tuple[str, Any]:
    with suppress(ValueError, TypeError):
        if stored in (None, crc32(text, crc32(source))):
            return str(json.loads(source)), json.loads(text)
    name = (source or b"a source").decode(errors="replace")
    raise DamageError(f"the position of {name:.200} fails its check")


def _group(name: str) -> str:
    """Held values have a sum of their own, so that the positions can be checked without them."""
    return (
        "held" if json.dumps(HELD) <= json.dumps(name) <= json.dumps(HELD + LAST) else "positions"
    )


def move_positions(connection: Connection, moved: Mapping[str, Any]) -> None:
    """Record new positions. None forgets a source."""
    if not moved:
        return
    values, text = _state(connection)
    checksums = orjson.loads(text)
    for name, position in moved.items():
        source = json.dumps(name)  # A file's name need not be valid Unicode.
        query = "SELECT total(checksum) FROM positions WHERE source = ?"
        change = -int(connection.execute(query, (source,)).fetchone()[0])
        if position is None:
            connection.execute("DELETE FROM positions WHERE source = ?", (source,))
        else:
            value = json.dumps(position)
            change += (stored := checksum(source, value.encode()))
            connection.execute("REPLACE INTO positions VALUES (?, ?, ?)", (source, value, stored))
        checksums[_group(name)] = checksums.get(_group(name), 0) + change
    _put_state(connection, values, checksums)


def check(connection: Connection) -> None:
    """Read every entry and position."""
    positions(connection, with_held=True)
    if not is_format_1(connection):
        for name, expected in _checksums(connection).items():
            table, _, key = name.partition(".")
            if key:
                read_alone(connection, table, key, expected)


def _state(connection: Connection) -> tuple[list[int], bytes]:
    *values, checksums, stored = connection.execute(_READ_STATE).fetchone() or (None, None)
    if checksums is None or crc32(checksums, crc32(orjson.dumps(values))) != stored:
        raise DamageError("the counters fail their checksum")
    return values, checksums


def _put_state(connection: Connection, values: list[int], checksums: dict[str, int]) -> None:
    text = orjson.dumps(checksums)
    row = *values, text.decode(), crc32(text, crc32(orjson.dumps(values)))
    connection.execute("DELETE FROM state")
    connection.execute(f"INSERT INTO state VALUES ({', '.join('?' * len(row))})", row)


def _checksums(connection: Connection) -> dict[str, int]:
    checksums: dict[str, int] = orjson.loads(_state(connection)[1])
    return checksums


def _put_checksum(connection: Connection, name: str, value: int) -> None:
    values, checksums = _state(connection)
    _put_state(connection, values, {**orjson.loads(checksums), name: value})
