"""The store's SQLite file: its schema, its format, and the ways to open it."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from jlstream.errors import StoreError
from jlstream.store import lock
from jlstream.store.disk import DamageError, sync_path
from jlstream.store.sqlite import entries
from jlstream.store.sqlite.entries import StoreConnection

NAME = "store.sqlite"
LOG_NAME = f"{NAME}-wal"
FORMAT = 2
INDEX_FOLDER = "index"

_BUSY_SECONDS = 30  # A choice: far longer than a checkpoint or a recovery holds its lock.
_KEPT_LOG_BYTES = 8 << 20  # Twice the 1,000 pages at which SQLite starts its log again.
_APPLICATION_ID = int.from_bytes(b"JLST")
_TABLES = (
    f"CREATE TABLE state ({', '.join(entries.COUNTERS)}, checksums, checksum)",
    "CREATE TABLE meta (key TEXT PRIMARY KEY, checksum INTEGER, value TEXT)",
    "CREATE TABLE blobs (key TEXT PRIMARY KEY, checksum INTEGER, value BLOB)",
    "CREATE TABLE files (first_row INTEGER PRIMARY KEY, count INTEGER)",
    "CREATE TABLE positions (source TEXT PRIMARY KEY, position TEXT, checksum INTEGER)"
    " WITHOUT ROWID",
    "CREATE TABLE removals (total INTEGER PRIMARY KEY, checksum INTEGER, value BLOB)",
    "CREATE TABLE points"
    " (row INTEGER PRIMARY KEY, id NOT NULL, time INTEGER, checksum INTEGER, payload TEXT)",
)
_CANNOT_SHARE = "SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR", "SQLITE_FULL"


def exists(store: Path) -> bool:
    """Return whether `store` holds a store."""
    return Path(store, NAME).exists()


def create(store: Path, fill: Callable[[sqlite3.Connection], None]) -> None:
    """Make the database under another name first, so that a crash leaves none or a whole one."""
    partial = store / f"{NAME}.new"
    for leftover in (*store.glob(f"{partial.name}*"), *store.glob(f"{NAME}-*")):
        leftover.unlink()
    # It holds the seed and the payloads, so other users may not read it.
    os.close(os.open(partial, os.O_CREAT | os.O_WRONLY, 0o640))
    with closing(sqlite3.connect(partial, isolation_level=None)) as connection:
        connection.execute("BEGIN")
        create_tables(connection)
        fill(connection)
        connection.execute("COMMIT")
        connection.execute("PRAGMA journal_mode = WAL").fetchall()
    partial.rename(store / NAME)
    sync_path(store)
    sync_path(store.resolve().parent)


def create_tables(connection: sqlite3.Connection) -> None:
    """Make the tables of an empty store, within the caller's transaction."""
    marks = f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {FORMAT}"
    for statement in (*marks, *_TABLES):
        connection.execute(statement)
    entries.start(connection)


def connect(store: Path, *, writable: bool = False) -> StoreConnection:
    """Open the database. Refuse one of an unknown format, or one that has lost commits."""
    noted = lock.noted_version(store)  # First, since a writer may be moving both on.
    connection = connect_unchecked(store, writable=writable)
    try:
        connection.execute("BEGIN")
        _check_format(connection, store)
        lock.require_version(store, entries.version(connection), noted)
        connection.rollback()
        if writable:
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES};"
            )
        else:
            connection.execute(f"PRAGMA mmap_size = {1 << 31}")
    except BaseException:
        connection.close()
        raise
    return connection


def connect_unchecked(
    store: Path, *, writable: bool = False, tolerant: bool = False
) -> StoreConnection:
    """Open the database, even where nothing can be written: on a read-only mount or a full disk.

    SQLite's readers share an index of the log, in a file that they may have to make or extend.
    See "Read-Only Databases" and "Use of WAL Without Shared-Memory" in sqlite.org/wal.html.
    """
    if not exists(store):
        raise StoreError(f"{store} holds no store. Check the path, or ingest something first.")
    if writable:
        return _open(store, "mode=rw")
    # With this, SQLite reads what it can of a file that is cut short, or has a damaged schema.
    first = "PRAGMA writable_schema = ON;" if tolerant else ""
    for options in ("mode=ro", "mode=ro&readonly_shm=1"):
        try:
            return _open(store, options, first)
        except sqlite3.OperationalError as error:
            if not getattr(error, "sqlite_errorname", "").startswith(_CANNOT_SHARE):
                raise
            failure = error
    before, log = stamp(store), store / LOG_NAME
    if not log.exists() or not log.stat().st_size:
        connection = _open(store, "immutable=1", first)
    elif not os.access(store, os.W_OK):  # Elsewhere, closing it might delete a new writer's log.
        connection = _open(
            store, "mode=ro&vfs=unix-none", f"{first} PRAGMA locking_mode = EXCLUSIVE;"
        )
    else:
        raise failure
    connection.stamp = before
    return connection


def stamp(store: Path) -> object:
    """Return a value that changes when a writer opens the store, or commits."""
    found = ((file.name, file.stat()) for file in store.glob(f"{NAME}*"))
    return {name: (status.st_size, status.st_mtime_ns) for name, status in found}


def _open(store: Path, options: str, first: str = "") -> StoreConnection:
    connection = sqlite3.connect(
        f"{(store / NAME).resolve().as_uri()}?{options}",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
        timeout=_BUSY_SECONDS,
        factory=StoreConnection,
    )
    try:
        connection.executescript(f"{first} PRAGMA cell_size_check = ON;")
        connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        connection.format_1 = connection.execute("PRAGMA user_version").fetchone()[0] == 1
    except BaseException as error:
        connection.close()
        if isinstance(error, UnicodeDecodeError):  # SQLite's message quotes the damage.
            raise DamageError("its schema is unreadable") from None
        raise
    return connection


def refuse_newer(connection: sqlite3.Connection, store: Path) -> None:
    """Refuse a format that this release does not know."""
    if (found := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise StoreError(
            f"{store} has format {found}, and this jlstream reads formats up to {FORMAT}. "
            "It was left untouched: upgrade jlstream to open it."
        )


def _check_format(connection: sqlite3.Connection, store: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise DamageError("it lacks the mark of a jlstream database")
    refuse_newer(connection, store)
    if entries.is_format_1(connection):
        return
    schema = {sql for (sql,) in connection.execute("SELECT CAST(sql AS BLOB) FROM sqlite_master")}
    if not schema.issuperset(map(str.encode, _TABLES)):
        raise DamageError(f"its schema is not that of format {FORMAT}")


def check_pages(connection: sqlite3.Connection) -> None:
    """Have SQLite check its trees and free pages: a write that trusts bad ones destroys data."""
    if (finding := connection.execute("PRAGMA integrity_check(1)").fetchall()[0][0]) != "ok":
        raise DamageError(finding.splitlines()[-1])


def empty_log(connection: sqlite3.Connection) -> None:
    """Move the log into the database, unless a reader holds on to it for long."""
    connection.execute("PRAGMA busy_timeout = 100")
    try:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    finally:
        connection.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")
