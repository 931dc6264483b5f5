"""The writer's lock. Its file also remembers the last commit, to expose a database that lost it."""

import fcntl
import os
import time
import weakref
from pathlib import Path

from jlstream.errors import StoreError

NAME = "writer.lock"
_TRIES = 10  # With their pauses a fifth of a second, where `has_writer` needs microseconds.

_held: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()


class WriterLock:
    """Closing it frees the store, and so does the process's death."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self._file = os.fdopen(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0)
        for _ in range(_TRIES):  # `has_writer` holds the lock for a moment.
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.02)
            else:
                _held.add(self)
                return
        self._file.close()
        here = any(lock._path == self._path for lock in _held)
        raise StoreError(
            f"{folder} is open for writing in {'this' if here else 'another'} process, and a "
            "store has one writer. Close that one, or open the store read-only."
        )

    def record(self, version: int) -> None:
        """Note a commit that is durable. The note need not be: it can only lag."""
        os.pwrite(self._file.fileno(), b"%20d\n" % version, 0)

    def close(self) -> None:
        """Free the store."""
        _held.discard(self)
        self._file.close()


def noted_version(folder: Path) -> int:
    """Return the last commit that a writer noted, or 0."""
    try:
        with (folder / NAME).open("rb") as file:
            noted = file.read(20).strip()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return 0
    return int(noted) if noted.isdigit() else 0


def require_version(folder: Path, version: int, noted: int) -> None:
    """Refuse a database that stands at `version`, if a later commit was `noted` before."""
    # A second look, since the first may have met a note that was half written.
    if noted > version and noted_version(folder) >= noted:
        raise StoreError(
            f"{folder} has lost its last {noted - version} commits: "
            "store.sqlite-wal is missing or damaged. Restore that file or a backup, or use "
            f"`jlstream salvage`. To go on without those commits, delete {folder / NAME}."
        )


def has_writer(folder: Path) -> bool:
    """Return whether any process has the store open for writing."""
    try:
        with (folder / NAME).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def _close_inherited() -> None:
    """A forked child would otherwise hold its parent's locks for as long as it lives."""
    for lock in list(_held):
        lock.close()


os.register_at_fork(after_in_child=_close_inherited)
