"""Pairs each reader's database transaction with the state and index of the same commit."""

import os
import sqlite3
import threading
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

from jlstream.errors import StoreError
from jlstream.index.index import Index
from jlstream.store.disk import FileIdentity, explain
from jlstream.store.rows import DamagedRowError
from jlstream.store.sqlite import database, entries
from jlstream.store.sqlite.entries import StoreConnection
from jlstream.store.sqlite.points import MissingPointError
from jlstream.store.state import StoreState

_FOLLOWED_ROWS = 16384  # A search then waits a quarter of a second at most for the index.


class Snapshot(NamedTuple):
    """One commit, as memory holds it."""

    state: StoreState
    index: Index  # type: ignore[assignment]  # It hides `tuple.index`.


class SnapshotPublisher:
    """The latest snapshot and, around a commit, the next one. Readers take no lock.

    If it is `following`, the writer is elsewhere, and readers catch up with it under a lock.
    """

    def __init__(
        self, path: Path, identity: FileIdentity, snapshot: Snapshot, *, following: bool
    ) -> None:
        self.path = path
        self.latest = snapshot
        self._closed = False
        self._process = os.getpid()
        self._next: Snapshot | None = None
        self.following = following
        self.index_lock = threading.Lock()
        """Held by whoever makes the latest index's successor, until that is published."""
        self._identity = identity
        self._in_place = True
        self._idle: list[StoreConnection] = []

    def of_writer(self, version: int) -> Snapshot:
        """Return the snapshot of the last commit, which has `version`."""
        if self._next is not None and self._next.state.version == version:
            self.publish()  # It was committed, but interrupted before `publish`.
        return self.latest

    def stage(self, snapshot: Snapshot) -> None:
        """Offer the snapshot of a commit that is about to be made."""
        self._next = snapshot

    def publish(self) -> None:
        """Make the staged snapshot the latest."""
        assert self._next is not None
        self.latest = self._next
        self._next = None

    def tidy_index(self) -> bool:
        """Split the lists that the last commit made too long, while the next batch is stored."""
        with self.index_lock:
            if self._next is None:  # Or a write was cut short, and may have made a successor.
                state, index = self.latest
                self.latest = Snapshot(state, index.tidied(state.table))
        return False

    def reading(self) -> "_ReadContext":
        """Return a context that gives a connection within a transaction, and its snapshot."""
        return _ReadContext(self, True)

    def glancing(self) -> "_ReadContext":
        """Return a context that gives the latest snapshot, and a connection that may be later."""
        return _ReadContext(self, False)

    def keep_up(self) -> bool:
        """Follow a writer that has got far ahead, so that no search has to."""
        with self.glancing() as (connection, (state, _)):
            ahead = entries.counters(connection)["next_row"] - state.next_row
        if ahead > _FOLLOWED_ROWS:
            with self.reading():
                pass
        return False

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

    def require_in_place(self) -> None:
        """Refuse also if the store was removed or replaced."""
        self.require_open()
        try:
            self._identity.check()
        except StoreError:
            self._in_place = False
            raise

    def close(self) -> None:
        """Refuse new readers. Those under way finish."""
        self._closed = True
        self._drain()

    def _begin(self, transaction: bool) -> tuple[StoreConnection, Snapshot]:
        if transaction or not self._in_place:
            self.require_in_place()
        else:  # Beside a writer, which looks ten times a second.
            self.require_open()
        connection = self._connection()
        try:
            return self._paired(connection, transaction)
        except BaseException:
            self._end(connection)
            raise

    def _connection(self) -> StoreConnection:
        with suppress(IndexError):
            while (idle := self._idle.pop()).stamp and idle.stamp != database.stamp(self.path):
                idle.close()
            return idle
        self.require_in_place()
        connection = database.connect(self.path)
        self.require_in_place()
        return connection

    def _paired(
        self, connection: StoreConnection, transaction: bool
    ) -> tuple[StoreConnection, Snapshot]:
        unknown = None
        if not transaction and self._next is None:
            return connection, self.latest
        while True:
            connection.execute("BEGIN")
            version = entries.version(connection)
            for snapshot in (self._next, self.latest):  # In this order, `publish` cannot hide one.
                if snapshot is not None and snapshot.state.version == version:
                    return connection, snapshot
            connection.execute("ROLLBACK")
            if self.following:
                return connection, self._follow(connection)
            if version == unknown:  # Otherwise a commit came between the two looks.
                raise StoreError(f"{self.path} was changed under its writer. Open it again.")
            unknown = version

    def _follow(self, connection: sqlite3.Connection) -> Snapshot:
        with self.index_lock:
            new, added, removed = self.latest.state.followed(connection, self.path)
            self.require_in_place()  # The vector files were found by their paths.
            index = self.latest.index.changed(new.table, added, removed)
            self.latest = Snapshot(new, index.tidied(new.table))
            return self.latest

    def _end(self, connection: StoreConnection) -> None:
        connection.rollback()
        self._idle.append(connection)
        if self._closed:
            self._drain()

    def _drain(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()


class _ReadContext:
    """A class rather than a generator, since it is on the path of every query."""

    __slots__ = ("_connection", "_snapshots", "_transaction")

    def __init__(self, snapshots: SnapshotPublisher, transaction: bool) -> None:
        self._snapshots, self._transaction = snapshots, transaction

    def __enter__(self) -> tuple[sqlite3.Connection, Snapshot]:
        try:
            self._connection, snapshot = self._snapshots._begin(self._transaction)
        except (OSError, sqlite3.Error) as error:
            raise explain(error, self._snapshots.path) from error
        return self._connection, snapshot

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if isinstance(error, DamagedRowError):
                error.name_ids(self._connection)
            elif isinstance(error, sqlite3.Error) and (
                self._transaction or not isinstance(error, MissingPointError)
            ):
                raise explain(error, self._snapshots.path) from error
        finally:
            self._snapshots._end(self._connection)
