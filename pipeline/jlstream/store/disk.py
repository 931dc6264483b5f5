"""The operating system's part in durability: syncs, and its errors in a user's words."""

import errno
import fcntl
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jlstream.errors import StoreError


def sync_data(descriptor: int) -> None:
    """Return once a file's contents are on the medium."""
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def sync_path(path: Path) -> None:
    """Make a file, or the names in a folder, durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def explain(error: OSError | sqlite3.Error, folder: Path) -> StoreError:
    """Return a failure of the disk or of SQLite in a user's words."""
    name = getattr(error, "sqlite_errorname", "")
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or name == "SQLITE_FULL":
        return StoreError(
            f"{folder}: the disk is full ({error}). All that was committed is safe. "
            "Free some space, then start again."
        )
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return StoreError(f"{folder}: the database is damaged ({error}). Restore a backup.")
    if name.startswith("SQLITE_IOERR"):
        return StoreError(f"{folder}: {error}. The disk may be full or failing.")
    return StoreError(f"{folder}: {error}")


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    """Turn failures of the disk or of SQLite into `StoreError`."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise explain(error, folder) from error
