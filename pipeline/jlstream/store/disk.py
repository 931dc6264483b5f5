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

WAY_ON = "Restore a backup, or save the sound points with `jlstream salvage`."

_SIGNS_OF_DAMAGE = "SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_CONSTRAINT", "SQLITE_ERROR"


class DamageError(sqlite3.DatabaseError):
    """Damage to the database that SQLite does not see. `explain` adds the place and the way on."""


class FileIdentity:
    """Notices that files were removed or replaced.

    Its owner keeps them open, so that no other file can be given their inode numbers.
    """

    def __init__(self, folder: Path, *names: str) -> None:
        self._folder = folder
        self._files = [(path := str(folder / name), _inode(path)) for name in names]

    def check(self) -> None:
        """Refuse unless each path still leads to its file."""
        for path, inode in self._files:
            if _inode(path) != inode:
                raise replaced(self._folder, path)


def replaced(folder: Path, file: Path | str) -> StoreError:
    """Return the error for a file that was taken from under an open store."""
    return StoreError(
        f"{folder} was removed or replaced while it was open: {Path(file).name} is no longer "
        "the same file. Close the store, and open it again."
    )


def _inode(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)  # noqa: PTH116  # It is on the path of a reader's every query.
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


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


def is_damage(error: Exception) -> bool:
    """Return whether the database is at fault. Its statements are fixed, so no other SQL fails."""
    name: str = getattr(error, "sqlite_errorname", "")
    return isinstance(error, DamageError) or name.startswith(_SIGNS_OF_DAMAGE)


def explain(error: OSError | sqlite3.Error, folder: Path) -> StoreError:
    """Return a failure of the disk or of SQLite in a user's words."""
    name = getattr(error, "sqlite_errorname", "")
    full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    if full or name == "SQLITE_FULL":
        return StoreError(
            f"{folder}: the disk is full ({error}). All that was committed is safe. "
            "Free some space, then start again."
        )
    if is_damage(error):
        return StoreError(f"{folder}: the database is damaged ({error}). {WAY_ON}")
    if isinstance(error, OSError) and error.errno == errno.EROFS:
        return StoreError(f"{folder} is on a read-only file system. Open it read-only.")
    if name.startswith("SQLITE_READONLY"):
        return StoreError(
            f"{folder}: {error}. Check its permissions, and close any opening that this process "
            "made while it could not be written."
        )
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
