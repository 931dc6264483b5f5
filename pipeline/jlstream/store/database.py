"""The store's SQLite file: its schema, its format version and its small JSON values."""

import json
import os
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from jlstream.errors import StoreError
from jlstream.store.disk import sync_path

NAME = "store.sqlite"
FORMAT = 1
INDEX_FOLDER = "index"
COUNTERS = "version", "count", "next_row", "written", "rejected", "time"

_BUSY_SECONDS = 30
_APPLICATION_ID = int.from_bytes(b"JLST")
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (key TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
CREATE TABLE blobs (key TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE state (version, count, next_row, written, rejected, time);
CREATE TABLE positions (source TEXT PRIMARY KEY, position TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE files (first_row INTEGER PRIMARY KEY, count INTEGER NOT NULL);
CREATE TABLE points (row INTEGER PRIMARY KEY, id NOT NULL, time INTEGER NOT NULL, payload TEXT);
INSERT INTO state VALUES (0, 0, 0, 0, 0, 0);
"""

HELD = "held:"
"""Starts the names of what a source holds for later. They move as positions do, but may be many."""
LAST = "~"
"""Ends a range of held names, none of which has it after its prefix."""


def exists(store: Path) -> bool:
    """Return whether `store` holds a store."""
    return Path(store, NAME).exists()


def create(store: Path, settings: Mapping[str, Any]) -> None:
    """Make the database under another name first, so that a crash leaves none or a whole one."""
    partial = store / f"{NAME}.new"
    for leftover in store.glob(f"{partial.name}*"):
        leftover.unlink()
    # It holds the seed and the payloads, so other users may not read it.
    os.close(os.open(partial, os.O_CREAT | os.O_WRONLY, 0o640))
    with closing(sqlite3.connect(partial, isolation_level=None)) as connection:
        connection.executescript(f"BEGIN; {_SCHEMA}")
        put(connection, "settings", settings)
        connection.execute("COMMIT")
        connection.execute("PRAGMA journal_mode = WAL")
    partial.rename(store / NAME)
    sync_path(store)
    sync_path(store.resolve().parent)


def connect(store: Path, *, writable: bool = False) -> sqlite3.Connection:
    """Open the database, or refuse one that is not of this format."""
    if not exists(store):
        raise StoreError(f"{store} holds no store. Check the path, or ingest something first.")
    address = f"{(store / NAME).resolve().as_uri()}?mode={'rw' if writable else 'ro'}"
    connection = sqlite3.connect(
        address, uri=True, isolation_level=None, check_same_thread=False, timeout=_BUSY_SECONDS
    )
    try:
        _check_format(connection, store)
        if writable:
            connection.executescript(
                "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                f"PRAGMA journal_size_limit = {8 << 20};"
            )
        else:
            connection.execute(f"PRAGMA mmap_size = {1 << 31}")
    except BaseException:
        connection.close()
        raise
    return connection


def _check_format(connection: sqlite3.Connection, store: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise StoreError(f"{store / NAME} is damaged, or is not a jlstream database.")
    found = connection.execute("PRAGMA user_version").fetchone()[0]
    if found != FORMAT:
        raise StoreError(
            f"{store} has format {found}, and this jlstream reads format {FORMAT}. "
            "It was left untouched: upgrade jlstream to open it."
        )


def empty_log(connection: sqlite3.Connection) -> None:
    """Move the log into the database, unless a reader holds on to it for long."""
    connection.execute("PRAGMA busy_timeout = 100")
    try:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    finally:
        connection.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")


def get(connection: sqlite3.Connection, key: str, default: Any = None) -> Any:
    """Return the JSON value kept under `key`."""
    found = connection.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return json.loads(found[0]) if found else default


def put(connection: sqlite3.Connection, key: str, value: object) -> None:
    """Keep a JSON value under `key`."""
    connection.execute("REPLACE INTO meta VALUES (?, ?)", (key, json.dumps(value)))


def files(connection: sqlite3.Connection) -> list[tuple[int, int]]:
    """Return the first row and the committed length of each vector file."""
    return connection.execute("SELECT first_row, count FROM files ORDER BY 1").fetchall()


def put_file(connection: sqlite3.Connection, first: int, count: int) -> None:
    """Record the committed length of a vector file."""
    connection.execute("REPLACE INTO files VALUES (?, ?)", (first, count))


def forget_files(connection: sqlite3.Connection, firsts: Iterable[int]) -> None:
    """Record that vector files are no longer part of the store."""
    connection.executemany("DELETE FROM files WHERE first_row = ?", zip(firsts))


def version(connection: sqlite3.Connection) -> int:
    """Return how many commits have changed the points."""
    return int(connection.execute("SELECT version FROM state").fetchone()[0])


def counters(connection: sqlite3.Connection) -> dict[str, int]:
    """Return the `COUNTERS` of the last commit."""
    values = connection.execute(f"SELECT {', '.join(COUNTERS)} FROM state").fetchone()
    return dict(zip(COUNTERS, values, strict=True))


def put_counters(connection: sqlite3.Connection, values: Sequence[int]) -> None:
    """Record the `COUNTERS`, in their order."""
    connection.execute(f"UPDATE state SET ({', '.join(COUNTERS)}) = (?, ?, ?, ?, ?, ?)", values)


def get_blob(connection: sqlite3.Connection, key: str) -> bytes | None:
    """Return the bytes kept under `key`."""
    found = connection.execute("SELECT value FROM blobs WHERE key = ?", (key,)).fetchone()
    return found[0] if found else None


def put_blob(connection: sqlite3.Connection, key: str, value: bytes) -> None:
    """Keep bytes under `key`."""
    connection.execute("REPLACE INTO blobs VALUES (?, ?)", (key, value))


def positions(connection: sqlite3.Connection) -> dict[str, Any]:
    """Return where each source stands."""
    query = "SELECT source, position FROM positions WHERE source < ? OR source > ?"
    stored = connection.execute(query, (_held_name(""), _held_name(LAST)))
    return {json.loads(source): json.loads(position) for source, position in stored}


def held(connection: sqlite3.Connection, first: str, last: str, limit: int) -> dict[str, Any]:
    """Return values under `HELD` by name, from `first` to `last`. -1 is no limit."""
    stored = connection.execute(
        "SELECT source, position FROM positions WHERE source BETWEEN ? AND ?"
        " ORDER BY source LIMIT ?",
        (_held_name(first), _held_name(last), limit),
    )
    return {json.loads(name).removeprefix(HELD): json.loads(value) for name, value in stored}


def _held_name(name: str) -> str:
    return json.dumps(HELD + name)


def move_positions(connection: sqlite3.Connection, moved: Mapping[str, Any]) -> None:
    """Record new positions. None forgets a source."""
    for name, position in moved.items():
        source = json.dumps(name)  # A file's name need not be valid Unicode.
        if position is None:
            connection.execute("DELETE FROM positions WHERE source = ?", (source,))
        else:
            connection.execute(
                "REPLACE INTO positions VALUES (?, ?)", (source, json.dumps(position))
            )
