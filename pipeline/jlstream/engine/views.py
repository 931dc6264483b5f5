"""Pairs each reader's database transaction with the state and index of the same commit."""

import os
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

import numpy as np

from jlstream.errors import StoreError
from jlstream.index.segments import Index
from jlstream.store import database
from jlstream.store.disk import explain
from jlstream.store.rows import DamagedRowError
from jlstream.store.state import State
from jlstream.store.transaction import Transaction


class View(NamedTuple):
    """One commit, as memory holds it."""

    state: State
    index: Index  # type: ignore[assignment]  # It hides `tuple.index`.


class Views:
    """The latest view and, around a commit, the next one. Readers take no lock.

    With `on_follow`, the writer is elsewhere: readers catch up with it, then call that.
    """

    def __init__(self, path: Path, view: View, on_follow: Callable[[], None] | None = None) -> None:
        self.path = path
        self.latest = view
        self._closed = False
        self._process = os.getpid()
        self._next: View | None = None
        self._on_follow = on_follow
        self._lock = threading.Lock()
        self._idle: list[sqlite3.Connection] = []

    def stage(self, changes: Transaction) -> None:
        """Offer the view of a commit that is about to be made."""
        with self._lock:
            if self._next is not None and self._next.state.version < changes.state.version:
                self.latest = self._next  # It was committed, but interrupted before `publish`.
            index = self.latest.index.changed(changes.added, changes.removed)
            self._next = View(changes.state, index)

    def publish(self) -> None:
        """Make the staged view the latest."""
        with self._lock:
            assert self._next is not None
            self.latest = self._next
            self._next = None

    def swap(self, change: Callable[[Index], Index]) -> None:
        """Rearrange the index, keeping its live rows."""
        with self._lock:
            if self._next is not None:
                self._next = self._next._replace(index=change(self._next.index))
            self.latest = self.latest._replace(index=change(self.latest.index))

    def reading(self) -> "_Reading":
        """Return a context that gives a connection within a transaction, and its view."""
        return _Reading(self)

    @property
    def usable(self) -> bool:
        """Whether it is open, in this process: a forked child's copy is not."""
        return not self._closed and self._process == os.getpid()

    def require_open(self) -> None:
        """Refuse unless `usable`."""
        if self._closed:
            raise StoreError(f"{self.path} is closed.")
        if self._process != os.getpid():
            raise StoreError(f"{self.path} was opened before a fork. Open it in each process.")

    def close(self) -> None:
        """Refuse new readers. Those under way finish."""
        self._closed = True
        self._drain()

    def _begin(self) -> tuple[sqlite3.Connection, View]:
        self.require_open()
        unknown = None
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = database.connect(self.path)
        while True:
            connection.execute("BEGIN")
            version = database.version(connection)
            for view in (self._next, self.latest):  # In this order, `publish` cannot hide one.
                if view is not None and view.state.version == version:
                    return connection, view
            connection.execute("ROLLBACK")
            if self._on_follow:
                view = self._follow(connection)
                self._on_follow()
                return connection, view
            if version == unknown:  # Otherwise a commit came between the two looks.
                raise StoreError(f"{self.path} was changed under its writer. Open it again.")
            unknown = version

    def _follow(self, connection: sqlite3.Connection) -> View:
        with self._lock:
            old = self.latest.state
            new = State.read(connection, self.path, old.table.width, old)
            if new.count - old.count == new.next_row - old.next_row:
                added = np.arange(old.next_row, new.next_row)
                removed = added[:0]
            else:
                live = new.ids.rows()
                added = live[live.searchsorted(old.next_row) :]
                removed = np.setdiff1d(old.ids.rows(), live, assume_unique=True)
            self.latest = View(new, self.latest.index.changed(added, removed))
            return self.latest

    def _end(self, connection: sqlite3.Connection) -> None:
        connection.rollback()
        self._idle.append(connection)
        if self._closed:
            self._drain()

    def _drain(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()


class _Reading:
    """A class rather than a generator, since it is on the path of every query."""

    __slots__ = ("_connection", "_views")

    def __init__(self, views: Views) -> None:
        self._views = views

    def __enter__(self) -> tuple[sqlite3.Connection, View]:
        try:
            self._connection, view = self._views._begin()
        except (OSError, sqlite3.Error) as error:
            raise explain(error, self._views.path) from error
        return self._connection, view

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if isinstance(error, DamagedRowError):
                error.name_ids(self._connection)
            elif isinstance(error, sqlite3.Error):
                raise explain(error, self._views.path) from error
        finally:
            self._views._end(self._connection)
