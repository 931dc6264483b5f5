"""Append-only files of vectors, each named for its first row."""

import mmap
import os
from collections.abc import Iterable, Sequence
from io import FileIO
from pathlib import Path
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Matrix
from jlstream.errors import StoreError
from jlstream.store.disk import WAY_ON, replaced, sync_data, sync_path
from jlstream.store.rows import MappedFile, Records, RowTable, record_type, write_records
from jlstream.store.sqlite import entries

FOLDER = "vectors"
MIN_FILE_BYTES = 4 << 20  # A choice: a small store has one file.

_FILES_A_STORE = 16  # A choice: emptying a file then rewrites at most this share of the store.


def file_path(store: Path, first: int) -> Path:
    """Return the path of the file that starts at row `first`."""
    return store / FOLDER / f"{first:016d}.vec"


def file_limit(live: int, size: int) -> int:
    """Return the bytes at which a file closes: a share of the live data, so that files stay few."""
    return max(MIN_FILE_BYTES, live * size // _FILES_A_STORE)


def mapped_snapshot(
    connection: Connection, store: Path, width: int, earlier: RowTable | None = None
) -> RowTable:
    """Begin a transaction, and map the rows that it sees. `earlier` lends its mappings."""
    failed_at = None
    while True:
        connection.execute("BEGIN")
        version = entries.version(connection)
        try:
            return _map_files(store, entries.files(connection), width, earlier)
        except FileNotFoundError as error:  # A later commit may have emptied that file.
            connection.execute("ROLLBACK")
            if version == failed_at:
                raise StoreError(f"{error.filename} is missing. {WAY_ON}") from None
            failed_at = version


def _map_files(
    store: Path, files: Sequence[tuple[int, int]], width: int, earlier: RowTable | None
) -> RowTable:
    known = {(e.first, len(e.records)): e for e in earlier.extents} if earlier else {}
    return RowTable([known.get(file) or _map_file(store, *file, width) for file in files], width)


def _map_file(store: Path, first: int, count: int, width: int) -> MappedFile:
    path = file_path(store, first)
    records = map_records(path, width)
    if len(records) < count:
        raise StoreError(
            f"{path} is damaged: it holds {len(records)} of its {count} vectors. {WAY_ON}"
        )
    return MappedFile(path, first, records[:count])


def map_records(path: Path, width: int) -> Records:
    """Return all the whole records of a file, committed or not."""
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


class VectorAppender:
    """Writes new rows. They count only once they are synced, and their table is committed."""

    def __init__(self, store: Path, width: int) -> None:
        self._store = store
        self._size = record_type(width).itemsize
        self._file: FileIO | None = None
        self._mapped: MappedFile | None = None  # The last file, with its spare room.
        self._new_file = False

    def append(self, table: RowTable, blocks: Iterable[Matrix], rows: range, live: int) -> RowTable:
        """Write the vectors of `blocks` as `rows`, in a store of `live` points."""
        first = rows.start
        extents, limit = list(table.extents), file_limit(live, self._size)
        last = extents[-1] if extents else None
        if last and last.first + len(last.records) == first and last.records.nbytes < limit:
            start = extents.pop().first
        else:
            start = first
        count, mapped, self._new_file = rows.stop - start, self._mapped, start == first
        if self._new_file or not mapped or mapped.first != start or len(mapped.records) < count:
            # Sparse room to grow in: a new mapping would cost searches their page tables.
            mapped = self._open(start, max(count, min(2 * count, limit // self._size)), table.width)
        assert self._file is not None
        for vectors in blocks:
            write_records(self._file.fileno(), (first - start) * self._size, vectors, first)
            first += len(vectors)
        return RowTable(
            [*extents, MappedFile(mapped.path, start, mapped.records[:count])], table.width
        )

    def sync(self) -> None:
        """Return once the last append is on the medium."""
        assert self._file is not None
        sync_data(self._file.fileno())
        if not os.fstat(self._file.fileno()).st_nlink:
            raise replaced(self._store, FOLDER)
        if self._new_file:
            sync_path(self._store / FOLDER)

    def close(self) -> None:
        """Let go of the last file."""
        self._mapped = None
        if self._file:
            self._file.close()

    def _open(self, first: int, room: int, width: int) -> MappedFile:
        self.close()
        path = file_path(self._store, first)
        flags = os.O_WRONLY | (os.O_CREAT if self._new_file else 0)
        self._file = FileIO(os.open(path, flags, 0o666), "w")
        self._file.truncate(room * self._size)
        self._mapped = MappedFile(path, first, map_records(path, width))
        return self._mapped
