"""Append-only files of vectors, each named for its first row."""

import mmap
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from queue import SimpleQueue
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Matrix
from jlstream.errors import StoreError
from jlstream.store import database
from jlstream.store.disk import sync_data, sync_path
from jlstream.store.rows import Extent, Records, RowTable, pack, record_type

FOLDER = "vectors"
MIN_FILE_BYTES = 4 << 20

_FILES_A_STORE = 16
_WRITE_BYTES = 1 << 20  # Small enough to stay in the processor's cache until it is written.


def file_path(store: Path, first: int) -> Path:
    """Return the path of the file that starts at row `first`."""
    return store / FOLDER / f"{first:016d}.vec"


def file_limit(live: int, size: int) -> int:
    """Return the bytes at which a file closes: a share of the live data, so that files stay few."""
    return max(MIN_FILE_BYTES, live * size // _FILES_A_STORE)


def mapped_snapshot(connection: Connection, store: Path, width: int) -> RowTable:
    """Begin a transaction, and map the rows that it sees."""
    failed_at = None
    while True:
        connection.execute("BEGIN")
        version = database.version(connection)
        try:
            return _map_files(store, database.files(connection), width)
        except FileNotFoundError as error:  # A later commit may have emptied that file.
            connection.execute("ROLLBACK")
            if version == failed_at:
                raise StoreError(f"{error.filename} is missing. Restore a backup.") from None
            failed_at = version


def _map_files(store: Path, files: Sequence[tuple[int, int]], width: int) -> RowTable:
    extents = []
    for first, count in files:
        path = file_path(store, first)
        records = _map(path, width)
        if len(records) < count:
            raise StoreError(
                f"{path} is damaged: it holds {len(records)} of its {count} vectors. "
                "Restore a backup, or ingest the source into a new store."
            )
        extents.append(Extent(path, first, records[:count]))
    return RowTable(extents, width)


def _map(path: Path, width: int) -> Records:
    layout = record_type(width)
    with path.open("rb") as file:
        count = os.fstat(file.fileno()).st_size // layout.itemsize
        if count == 0:
            return np.empty(0, layout)
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), layout, count)


def cut_to(store: Path, table: RowTable) -> None:
    """Remove whatever lies past the last commit, which `table` describes."""
    sizes = {extent.path: extent.records.nbytes for extent in table.extents}
    for path in (store / FOLDER).glob("*.vec"):
        if path not in sizes:
            path.unlink()
        elif path.stat().st_size > sizes[path]:
            os.truncate(path, sizes[path])


class Appender:
    """Writes new rows. They count only once the caller commits the table that it returns.

    One thread makes all appends, in order. So one that was abandoned ends before its rows are
    written again, and the caller can work on the database meanwhile.
    """

    def __init__(self, store: Path, width: int) -> None:
        self._store = store
        layout = record_type(width)
        self._buffer = np.empty(max(1, _WRITE_BYTES // layout.itemsize), layout)
        self._mapped: Extent | None = None  # The last file, with its spare room.
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="jlstream-append", daemon=True)
        self._thread.start()

    def start(
        self, table: RowTable, vectors: Matrix, first: int, live: int
    ) -> Callable[[], RowTable]:
        """Begin an append, and return a function that waits for its result."""
        outcome: SimpleQueue[RowTable | Exception] = SimpleQueue()

        def job() -> None:
            try:
                outcome.put(self._append(table, vectors, first, live))
            except Exception as error:
                outcome.put(error)

        def wait() -> RowTable:
            if isinstance(result := outcome.get(), Exception):
                raise result
            return result

        self._jobs.put(job)
        return wait

    def close(self) -> None:
        """Return once nothing is being written."""
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # It holds a batch.

    def _append(self, table: RowTable, vectors: Matrix, first: int, live: int) -> RowTable:
        """Write and sync `vectors` as the rows from `first` on, in a store of `live` points."""
        extents = list(table.extents)
        size = self._buffer.itemsize
        limit = file_limit(live, size)
        last = extents[-1] if extents else None
        if last and last.first + len(last.records) == first and last.records.nbytes < limit:
            start = extents.pop().first
        else:
            start = first
        path, count = file_path(self._store, start), first - start + len(vectors)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            self._write(descriptor, vectors, first, (first - start) * size)
            mapped = self._mapped
            if start == first or not mapped or mapped.path != path or len(mapped.records) < count:
                # Sparse room to grow in: a new mapping would cost searches their page tables.
                os.ftruncate(descriptor, max(count, min(2 * count, limit // size)) * size)
                mapped = self._mapped = Extent(path, start, _map(path, table.width))
            sync_data(descriptor)
        finally:
            os.close(descriptor)
        if start == first:
            sync_path(path.parent)
        return RowTable([*extents, Extent(path, start, mapped.records[:count])], table.width)

    def _write(self, descriptor: int, vectors: Matrix, first: int, offset: int) -> None:
        for start in range(0, len(vectors), len(self._buffer)):
            block = vectors[start : start + len(self._buffer)]
            records = self._buffer[: len(block)]
            pack(block, first + start, records)
            left = records.view(np.uint8).data
            while left:
                written = os.pwrite(descriptor, left, offset)
                left, offset = left[written:], offset + written
