"""The one writer of a store. Vectors are synced first; then one transaction makes them count."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from jlstream.errors import StoreError
from jlstream.store import lock, migration
from jlstream.store.clock import StoreClock
from jlstream.store.disk import FileIdentity, explained
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, entries
from jlstream.store.state import StoreState
from jlstream.store.transaction import WriteTransaction
from jlstream.store.vector_files import FOLDER, VectorAppender, cut_to

_LOG_BYTES = 32 << 20  # Eight times the size at which SQLite would have started it again.
_LOG_CHECK_SECONDS = 1.0  # Ten times the longest wait for readers, which holds up writes.


class StoreWriter:
    """Holds the store's lock. Its caller uses it from one thread at a time.

    Ctrl-C may strike between any two lines, so each edit first finds out how the last one ended.
    """

    def __init__(self, path: Path, new: StoreSettings | None = None) -> None:
        """Open the store at `path`, or make one with the settings `new`."""
        self.path = path
        self._doubt: str | None = None
        self._log_check = 0.0
        with explained(path), ExitStack() as stack:
            if path.is_file():
                raise StoreError(f"{path} is a file. A store is a folder: give another path.")
            if new is None or database.exists(path):
                database.connect(path).close()  # Refuses another format before touching it.
            path.mkdir(parents=True, exist_ok=True)
            self._lock = stack.enter_context(closing(lock.WriterLock(path)))
            if new is not None and not database.exists(path):
                self._create(new)
            with closing(database.connect(path)) as reading:  # It cannot rewrite a damaged log.
                self.settings = StoreSettings.read(reading)
                self.state = self._staged = StoreState.read(reading, path, self.settings.width)
                if reading.format_1:
                    migration.check_format_1(reading, path, self.settings, self.state)
            self.connection = stack.enter_context(closing(database.connect(path, writable=True)))
            self._identity = FileIdentity(path, database.NAME, database.LOG_NAME, lock.NAME)
            if self.connection.format_1:
                self._migrate()
            self.clock = StoreClock(self.state.time, self.state.clock_lead)
            (path / FOLDER).mkdir(exist_ok=True)
            cut_to(path, self.state.table)
            self._appender = stack.enter_context(closing(VectorAppender(path, self.settings.width)))
            self._resources = stack.pop_all()

    @contextmanager
    def transaction(self) -> Iterator[WriteTransaction]:
        """Commit changes to points. Readers see them as the context ends."""
        with self.editing():
            changes = WriteTransaction(self.connection, self.state, self._appender, self.clock)
            yield changes
            self._staged = changes.finish()
        self.state = changes.state
        with suppress(OSError):  # The commit stands, and the next opening deletes the files.
            self._lock.record(self.state.version)
            for extent in changes.dropped:
                extent.path.unlink()

    @contextmanager
    def editing(self) -> Iterator[sqlite3.Connection]:
        """Commit changes to the database alone."""
        connection = self.connection
        with explained(self.path):
            connection.rollback()
            self._identity.check()
            version = entries.version(connection)
            if version == self._staged.version:
                self.state = self._staged
            if self._doubt or version != self.state.version:
                cause = self._doubt or "the database was changed from outside"
                raise StoreError(f"{self.path} cannot be written: {cause}. Open it again.")
            try:
                connection.execute("BEGIN IMMEDIATE")
                yield connection
                self._commit()
                self._identity.check()  # A commit to files that have gone is lost.
            finally:
                connection.rollback()

    def limit_log(self) -> None:
        """Wait briefly for readers: if they always overlap, SQLite's log grows without end."""
        if time.monotonic() < self._log_check:
            return
        self._log_check = time.monotonic() + _LOG_CHECK_SECONDS
        with explained(self.path):
            self._identity.check()
            if (self.path / database.LOG_NAME).stat().st_size > _LOG_BYTES:
                database.empty_log(self.connection)

    def close(self) -> None:
        """Free the store for another writer."""
        self._resources.close()

    def _migrate(self) -> None:
        with self.editing() as connection:
            migration.migrate(connection, self.settings)
        id_sum = entries.counters(connection)["id_sum"]
        self.state = self._staged = replace(self.state, id_sum=id_sum)
        database.empty_log(connection)

    def _commit(self) -> None:
        try:
            self.connection.execute("COMMIT")
        except sqlite3.Error as error:
            # After a failed sync the commit may yet count, so its rows must not be written over.
            if error.sqlite_errorname not in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
                self._doubt = f"a commit failed ({error})"
            raise

    def _create(self, settings: StoreSettings) -> None:
        if any((self.path / FOLDER).glob("*.vec")):
            raise StoreError(
                f"{self.path} holds vectors but no {database.NAME}. "
                "Restore that file, or use another path."
            )
        self._lock.record(0)
        (self.path / FOLDER).mkdir(exist_ok=True)
        database.create(self.path, settings.save)
