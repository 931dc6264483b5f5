"""Stored vectors with their checksums, written and read in C or in its NumPy twin."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from sqlite3 import Connection

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Matrix, Rows, Vector
from jlstream.batch import Id
from jlstream.errors import StoreError
from jlstream.options import Metric
from jlstream.pickling import public_in
from jlstream.store import points

try:
    from jlstream.store import _rows

    COMPILED = True
except ImportError:
    COMPILED = False

Records = NDArray[np.void]

_METRICS = {"cosine": 0, "l2": 1, "dot": 2}
_TWIN_BLOCK_VALUES = 1 << 20
_NEARBY_BYTES = 1 << 20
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
    step = max(1, _TWIN_BLOCK_VALUES // width)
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
class Frame:
    """How to read a vector x: as (x - centre) · scale, after scaling x to length 1 if `unit`.

    The arithmetic is in float64, so data far from the origin keeps its digits.
    """

    centre: Doubles
    scale: float = 1.0
    unit: bool = False

    def apply(self, vectors: Matrix) -> Doubles:
        """Return rows as this frame reads them."""
        values = vectors.astype(np.float64)
        if self.unit:
            lengths = np.sqrt(np.square(values).sum(axis=1, keepdims=True))
            values *= 1 / np.where(lengths > 0, lengths, 1)
        return (values - self.centre) * self.scale


@dataclass(frozen=True)
class Extent:
    """The rows of one vector file, mapped into memory."""

    path: Path
    first: int
    records: Records


class RowTable:
    """An immutable view of the vector files. It keeps their mappings alive."""

    def __init__(self, extents: Sequence[Extent], width: int) -> None:
        self.extents = tuple(extents)
        self.width = width
        table = [(e.first, len(e.records), e.records.ctypes.data) for e in extents]
        self._table = np.array(table, np.int64).reshape(-1, 3)

    def owners(self, rows: Rows) -> Rows:
        """Return the index in `extents` of each row's file."""
        return np.searchsorted(self._table[:, 0], rows, side="right") - 1

    def gather(self, rows: Rows, frame: Frame | None = None) -> Matrix:
        """Return a copy of the vectors of `rows`, as stored or as `frame` reads them."""
        frame = frame or Frame(np.zeros(self.width))
        out = np.empty((len(rows), self.width), np.float32)
        if COMPILED:
            damaged = _rows.gather(
                self._table, self.width, rows, frame.unit, frame.centre, frame.scale, out
            )
            if damaged >= 0:
                raise self._damage(int(rows[damaged]))
            return out
        owners = self.owners(rows)
        for owner in np.unique(owners):
            extent, chosen = self.extents[owner], owners == owner
            records = extent.records[rows[chosen] - extent.first]
            wrong = checksums(records["vector"], rows[chosen]) != records["checksum"]
            if wrong.any():
                raise self._damage(int(rows[chosen][wrong][0]))
            out[chosen] = frame.apply(records["vector"])
        return out

    def costs(self, rows: Rows, query: Vector, metric: Metric) -> Doubles:
        """Return the distance, or the negated similarity, of each row: lower is nearer."""
        out = np.empty(len(rows))
        if COMPILED:
            damaged = _rows.costs(self._table, self.width, rows, query, _METRICS[metric], out)
            if damaged >= 0:
                raise self._damage(int(rows[damaged]))
            return out
        step = max(1, _TWIN_BLOCK_VALUES // self.width)
        for start in range(0, len(rows), step):
            vectors = self.gather(rows[start : start + step]).astype(np.float64)
            out[start : start + step] = _costs(vectors, query.astype(np.float64), metric)
        return out

    def _damage(self, row: int) -> StoreError:
        """Damage comes in pages, so look at the neighbouring rows too."""
        owner = int(self.owners(np.array([row]))[0])
        if owner < 0 or row - self.extents[owner].first >= len(self.extents[owner].records):
            return StoreError(f"No vector file holds the row {row}. Restore a backup.")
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
        self.ids = points.ids_of(connection, self.rows)[1]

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


def _costs(vectors: Doubles, query: Doubles, metric: Metric) -> Doubles:
    if metric == "l2":
        return np.asarray(np.linalg.norm(vectors - query, axis=1))
    products: Doubles = (vectors * query).sum(axis=1)
    if metric == "dot":
        return -products
    lengths = np.sqrt(np.square(vectors).sum(axis=1) * np.square(query).sum())
    return -np.clip(products / np.where(lengths > 0, lengths, 1), -1, 1)
