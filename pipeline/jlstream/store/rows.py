"""Stored vectors with their checksums, written and read in C or else in NumPy.

With wᵢ as the bits of value i, counted from 1, a record's checksum is, modulo 2⁶⁴:

    (row + 1) · 0x9E3779B97F4A7C15  +  Σ wᵢ · ((i · 0x9E3779B2 + 1) mod 2³²)
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection, DatabaseError

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Id
from jlstream.errors import StoreError
from jlstream.pickling import public_in
from jlstream.store.disk import WAY_ON
from jlstream.store.sqlite import points

try:
    from jlstream.store import _rows

    COMPILED = True
except ImportError:
    COMPILED = False

Records = NDArray[np.void]

_NUMPY_BLOCK_VALUES = 1 << 20  # Bounds the fallback's copy, in 64 bits, to 8 MB.
_NEARBY_BYTES = 1 << 20  # A choice: 256 pages to each side.
_SHOWN_IDS = 100


def record_type(width: int) -> np.dtype[np.void]:
    """Return the layout of one row in a vector file."""
    return np.dtype([("vector", "<f4", (width,)), ("checksum", "<u8")])


def checksums(vectors: Matrix, rows: Rows) -> NDArray[np.uint64]:
    """Return a weighted sum of each vector's bits and its row number, modulo 2^64.

    The weights are odd, so any change within one value changes the sum, and the row number
    exposes zeroed or misplaced records. Unlike a CRC, it is cheap enough to check at every read.
    """
    weights = np.arange(1, vectors.shape[1] + 1, dtype=np.uint32) * np.uint32(0x9E3779B2) + 1
    sums = vectors.view(np.uint32).astype(np.uint64) @ weights.astype(np.uint64)
    return sums + (rows.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)


def write_records(descriptor: int, offset: int, vectors: Matrix, first: int) -> None:
    """Write the records of `vectors`, which are numbered from `first`. They are not yet synced."""
    width = vectors.shape[1]
    if COMPILED:
        if failure := _rows.write(descriptor, offset, vectors, width, first):
            raise OSError(failure, os.strerror(failure))
        return
    step = max(1, _NUMPY_BLOCK_VALUES // width)
    for start in range(0, len(vectors), step):
        block = vectors[start : start + step]
        records = np.empty(len(block), record_type(width))
        records["vector"] = block
        records["checksum"] = checksums(records["vector"], first + start + np.arange(len(block)))
        left = records.view(np.uint8).data
        while left:
            written = os.pwrite(descriptor, left, offset)
            left, offset = left[written:], offset + written


@dataclass(frozen=True)
class MappedFile:
    """The rows of one vector file, mapped into memory."""

    path: Path
    first: int
    records: Records


class RowTable:
    """An immutable view of the vector files. It keeps their mappings alive."""

    def __init__(self, extents: Sequence[MappedFile], width: int) -> None:
        self.extents = tuple(extents)
        self.width = width
        table = [(e.first, len(e.records), e.records.ctypes.data) for e in extents]
        self.addresses = np.array(table, np.int64).reshape(-1, 3)
        """For native code: the first row, the count and the address of each file."""

    def owners(self, rows: Rows) -> Rows:
        """Return the index in `extents` of each row's file."""
        return np.searchsorted(self.addresses[:, 0], rows, side="right") - 1

    def holds(self, rows: Rows) -> bool:
        """Return whether each of the ascending `rows` is in one of the files."""
        firsts, counts = self.addresses[:, 0], self.addresses[:, 1]
        held = rows.searchsorted(firsts + counts) - rows.searchsorted(firsts)
        return int(held.sum()) == len(rows)

    def gather(self, rows: Rows, *, unit: bool = False, scale: float = 1.0) -> Matrix:
        """Return the vectors of `rows` times `scale`, first brought to length 1 if `unit`."""
        out = np.empty((len(rows), self.width), np.float32)
        if COMPILED:
            damaged = _rows.gather(self.addresses, self.width, rows, unit, scale, out)
            if damaged >= 0:
                raise self.damage(int(rows[damaged]))
            return out
        owners = self.owners(rows)
        for owner in np.unique(owners):
            extent, chosen = self.extents[owner], owners == owner
            records = extent.records[rows[chosen] - extent.first]
            wrong = checksums(records["vector"], rows[chosen]) != records["checksum"]
            if wrong.any():
                raise self.damage(int(rows[chosen][wrong][0]))
            out[chosen] = rescaled(records["vector"], unit=unit, scale=scale)
        return out

    def damage(self, row: int) -> StoreError:
        """Return the error for a row that failed. Damage comes in pages, so it names those near."""
        owner = int(self.owners(np.array([row]))[0])
        if owner < 0 or row - self.extents[owner].first >= len(self.extents[owner].records):
            return StoreError(f"No vector file holds the row {row}. {WAY_ON}")
        extent = self.extents[owner]
        size, at = extent.records.itemsize, row - extent.first
        start = max(0, at - _NEARBY_BYTES // size)
        records = extent.records[start : at + _NEARBY_BYTES // size + 1]
        rows = extent.first + start + np.arange(len(records))
        wrong = checksums(np.ascontiguousarray(records["vector"]), rows) != records["checksum"]
        return DamagedRowError(extent.path, np.union1d(rows[wrong], [row]), at * size)


@public_in("jlstream")
class DamagedRowError(StoreError):
    """Stored vectors that fail their checksums."""

    def __init__(self, path: Path, rows: Rows, offset: int) -> None:
        super().__init__(path, rows, offset)
        self.path = path
        self.rows = rows
        self.offset = offset
        self.ids: list[Id] = []

    def name_ids(self, connection: Connection) -> None:
        """Look up whose vectors they are."""
        with suppress(DatabaseError):  # They may be damaged too.
            self.ids = points.read(connection, self.rows)[1]

    def __str__(self) -> str:
        owners = f"the ids {self.ids[:_SHOWN_IDS]}" if self.ids else "the points there"
        more = " and more" if len(self.ids) > _SHOWN_IDS else ""
        return (
            f"{self.path} is damaged: a vector at byte {self.offset} fails its checksum. "
            f"Restore a backup, or upsert or delete {owners}{more}."
        )


@contextmanager
def naming_ids(connection: Connection) -> Iterator[None]:
    """Add the point's id to the report of a damaged vector."""
    try:
        yield
    except DamagedRowError as error:
        error.name_ids(connection)
        raise


def rescaled(vectors: Matrix, *, unit: bool, scale: float) -> Matrix:
    """Return `vectors` as `RowTable.gather` reads them. What is beyond float32 becomes infinite."""
    values = vectors.astype(np.float64)
    if unit:
        lengths = np.sqrt(np.square(values).sum(axis=1, keepdims=True))
        values *= 1 / np.where(lengths > 0, lengths, 1)
    with np.errstate(over="ignore"):
        return (values * scale).astype(np.float32)
