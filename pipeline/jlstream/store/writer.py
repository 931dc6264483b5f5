"""The one writer of a store. Vectors are synced first; then one transaction makes them count."""

import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Id, Rejected
from jlstream.errors import StoreError
from jlstream.store import database, points
from jlstream.store.disk import explained, lock_writer
from jlstream.store.id_index import Hashes, hash_ids
from jlstream.store.rows import Extent, RowTable
from jlstream.store.settings import Settings
from jlstream.store.state import State
from jlstream.store.vector_files import FOLDER, Appender, cut_to

_LATEST_REJECTED = 20
_SHOWN_CHARACTERS = 500
_PARALLEL_BYTES = 128 << 10  # Below this, a second thread costs more than it hides.

Append = Callable[[RowTable, Matrix, int, int], Future[RowTable]]


class Transaction:
    """The changes of one commit, which appends at most once."""

    def __init__(self, connection: sqlite3.Connection, state: State, append: Append) -> None:
        self.connection = connection
        self.state = state
        self.added: Rows = np.empty(0, np.int64)
        self.removed: Rows = np.empty(0, np.int64)
        self.dropped: list[Extent] = []
        self.appending: Future[RowTable] | None = None
        self._append = append

    def write_vectors(self, vectors: Matrix) -> None:
        """Start writing the vectors that `name` then gives ids to."""
        state = self.state
        self.added = np.arange(state.next_row, state.next_row + len(vectors))
        self.appending = self._append(state.table, vectors, state.next_row, state.count)

    def name(
        self, ids: Sequence[Id], hashes: Hashes, payloads: Sequence[bytes | None] | None
    ) -> None:
        """Make points of the vectors written. The ids are distinct, and not stored."""
        points.insert(self.connection, self.state.next_row, ids, payloads, time.time_ns() // 1000)
        self._count_added(hashes)

    def remove(self, rows: Rows) -> tuple[Rows, Hashes]:
        """Delete those of `rows` that are live. Return them, and the hashes of their ids."""
        rows, ids = points.ids_of(self.connection, rows)
        hashes, state = hash_ids(ids), self.state
        points.delete(self.connection, rows)
        self.state = replace(
            state, count=state.count - len(rows), ids=state.ids.removed(hashes, rows)
        )
        self.removed = np.concatenate([self.removed, rows])
        return rows, hashes

    def move(self, rows: Rows) -> None:
        """Write the points of ascending live `rows` again at the end, keeping their times."""
        self.write_vectors(self.state.table.gather(rows))
        points.renumber(self.connection, rows, self.state.next_row)
        removed, hashes = self.remove(rows)
        self._count_added(hashes[removed.argsort()])

    def record(
        self, written: int, rejected: Sequence[Rejected], positions: Mapping[str, Any]
    ) -> None:
        """Count the records of a batch, and move its sources' positions."""
        state = self.state
        self.state = replace(
            state, written=state.written + written, rejected=state.rejected + len(rejected)
        )
        database.move_positions(self.connection, positions)
        if rejected:
            latest = database.get(self.connection, "rejected", []) + [
                {"place": one.place, "cause": one.cause[:_SHOWN_CHARACTERS], "time": time.time()}
                for one in rejected[-_LATEST_REJECTED:]
            ]
            database.put(self.connection, "rejected", latest[-_LATEST_REJECTED:])

    def finish(self) -> State:
        """Wait for the vectors, forget files with no live row, and return the new state."""
        state = self.state
        table = self.appending.result() if self.appending else state.table
        if self.appending:
            last = table.extents[-1]
            database.put_file(self.connection, last.first, len(last.records))
        if len(self.removed):
            touched = [table.extents[owner] for owner in np.unique(table.owners(self.removed))]
            self.dropped = [extent for extent in touched if self._is_dead(extent)]
            gone = {extent.first for extent in self.dropped}
            database.forget_files(self.connection, gone)
            table = RowTable([e for e in table.extents if e.first not in gone], table.width)
        state = self.state = replace(state, version=state.version + 1, table=table)
        counters = state.version, state.count, state.next_row, state.written, state.rejected
        database.put_counters(self.connection, counters)
        return state

    def _is_dead(self, extent: Extent) -> bool:
        stop = extent.first + len(extent.records)
        return not len(points.between(self.connection, extent.first, stop, 1))

    def _count_added(self, hashes: Hashes) -> None:
        state, count = self.state, len(hashes)
        self.state = replace(
            state,
            count=state.count + count,
            next_row=state.next_row + count,
            ids=state.ids.added(hashes, self.added),
        )


class Writer:
    """Holds the store's lock. Its caller uses it from one thread at a time."""

    def __init__(self, path: Path, new: Settings | None = None) -> None:
        """Open the store at `path`, or make one with the settings `new`."""
        self.path = path
        self._doubt: str | None = None
        with explained(path), ExitStack() as stack:
            if new is None or database.exists(path):
                database.connect(path).close()  # Refuses another format before touching it.
            if path.is_file():
                raise StoreError(f"{path} is a file. A store is a folder: give another path.")
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock_writer(path))
            if new is not None and not database.exists(path):
                _create(path, new)
            self.connection = stack.enter_context(closing(database.connect(path, writable=True)))
            self.settings = Settings.read(self.connection)
            self.state = State.read(self.connection, path, self.settings.width)
            self.connection.execute("ROLLBACK")
            (path / FOLDER).mkdir(exist_ok=True)
            cut_to(path, self.state.table)
            self._appender = Appender(path, self.settings.width)
            self._helper = stack.enter_context(ThreadPoolExecutor(1, "jlstream-write"))
            self._resources = stack.pop_all()

    @contextmanager
    def transaction(self, stage: Callable[[Transaction], None]) -> Iterator[Transaction]:
        """Commit changes to points. `stage` hears of them just before readers can see them."""
        changes = Transaction(self.connection, self.state, self._append)
        with self.editing():
            try:
                yield changes
                changes.finish()
            finally:
                if changes.appending:
                    wait([changes.appending])
            stage(changes)
        self.state = changes.state
        for extent in changes.dropped:
            with suppress(OSError):  # The next opening tries again.
                extent.path.unlink()

    @contextmanager
    def editing(self) -> Iterator[sqlite3.Connection]:
        """Commit changes to the database alone."""
        connection = self.connection
        with explained(self.path):
            if self._doubt or database.version(connection) != self.state.version:
                cause = self._doubt or "an interruption"
                raise StoreError(f"{self.path}: a commit failed ({cause}). Open the store again.")
            try:
                connection.execute("BEGIN IMMEDIATE")
                yield connection
                self._commit()
            finally:
                if connection.in_transaction:
                    connection.execute("ROLLBACK")

    def close(self) -> None:
        """Free the store for another writer."""
        self._resources.close()

    def _commit(self) -> None:
        try:
            self.connection.execute("COMMIT")
        except sqlite3.Error as error:
            # After a failed sync the commit may yet count, so its rows must not be written over.
            if error.sqlite_errorname not in ("SQLITE_FULL", "SQLITE_IOERR_WRITE"):
                self._doubt = str(error)
            raise

    def _append(self, table: RowTable, vectors: Matrix, first: int, live: int) -> Future[RowTable]:
        if vectors.nbytes >= _PARALLEL_BYTES:
            with suppress(RuntimeError):  # No new work is taken while the interpreter exits.
                return self._helper.submit(self._appender.append, table, vectors, first, live)
        done = Future[RowTable]()
        done.set_result(self._appender.append(table, vectors, first, live))
        return done


def _create(path: Path, settings: Settings) -> None:
    if any((path / FOLDER).glob("*.vec")):
        raise StoreError(
            f"{path} holds vectors but no {database.NAME}. Restore that file, or use another path."
        )
    (path / FOLDER).mkdir(exist_ok=True)
    database.create(path, asdict(settings))
