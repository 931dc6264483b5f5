"""The writer's lock. Its file also remembers the last commit, to expose a database that lost it."""

import fcntl
import os
import time
import weakref
from pathlib import Path

from jlstream.errors import StoreError

_NAME = "writer.lock"
_TRIES = 10

_held: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()


class WriterLock:
    """Closing it frees the store, and so does the process's death."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _NAME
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

    def check(self, version: int) -> None:
        """Refuse a database that stands at `version`, if a later commit was noted."""
        noted = os.pread(self._file.fileno(), 20, 0).strip()
        if noted.isdigit() and int(noted) > version:
            raise StoreError(
                f"{self._path.parent} has lost its last {int(noted) - version} commits: "
                "store.sqlite-wal is missing or damaged. Restore that file or a backup. "
                f"To go on without those commits, delete {self._path}."
            )

    def close(self) -> None:
        """Free the store."""
        _held.discard(self)
        self._file.close()


def has_writer(folder: Path) -> bool:
    """Return whether any process has the store open for writing."""
    try:
        with (folder / _NAME).open("rb") as file:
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
