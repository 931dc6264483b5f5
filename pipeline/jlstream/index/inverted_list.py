"""The memory of one list. native/codes.h reads the same layout."""

import numpy as np

from jlstream.arrays import Mask, Matrix, Rows, Vector
from jlstream.index.fast_scan import BLOCK, Bytes, aligned_zeros, read_quads, write_quads
from jlstream.index.space import Space

_NUMBERS = 4


class InvertedList:
    """One buffer: room for `capacity` rows, then the centroid, which never moves.

    Its length is kept in `Lists`. Rows before a published length never change.
    """

    __slots__ = ("_code_bytes", "buffer", "capacity")

    def __init__(self, space: Space, capacity: int) -> None:
        self.capacity = -(-capacity // BLOCK) * BLOCK
        self._code_bytes = space.code_bytes
        self.buffer = aligned_zeros(self._centroids_at + 4 * (8 * space.code_bytes + space.width))

    @property
    def address(self) -> int:
        """Where the buffer starts."""
        return int(self.buffer.__array_interface__["data"][0])

    @property
    def codes(self) -> Bytes:
        """The signs of each row's projected residual, packed for the fast scan."""
        size = self.capacity * self._code_bytes
        return self.buffer[:size].reshape(-1, 2 * self._code_bytes, 16)

    @property
    def numbers(self) -> Matrix:
        """The base, factor, error and plain base of each row: see `numpy_fallback.append`."""
        start = self.capacity * self._code_bytes
        floats = self.buffer[start : start + 4 * _NUMBERS * self.capacity].view(np.float32)
        return floats.reshape(_NUMBERS, -1)

    @property
    def rows(self) -> Rows:
        """The store's number of each row."""
        stop = self._centroids_at
        return self.buffer[stop - 8 * self.capacity : stop].view(np.int64)

    @property
    def projected(self) -> Vector:
        """The centroid's projection, padded with zeros to whole bytes of code."""
        return self.buffer[self._centroids_at :][: 32 * self._code_bytes].view(np.float32)

    @property
    def centroid(self) -> Vector:
        """The point that residuals are taken from."""
        return self.buffer[self._centroids_at + 32 * self._code_bytes :].view(np.float32)

    def repacked(self, space: Space, kept: Mask, capacity: int) -> "InvertedList":
        """Return a list of the rows that are `kept`. The last of them fill the holes."""
        new, count = InvertedList(space, capacity), int(np.count_nonzero(kept))
        blocks, codes, numbers, rows = -(-count // BLOCK), new.codes, new.numbers, new.rows
        new.buffer[new._centroids_at :] = self.buffer[self._centroids_at :]
        codes[:blocks] = self.codes[:blocks]
        numbers[:, :count], rows[:count] = self.numbers[:, :count], self.rows[:count]
        if count < len(kept):
            holes, last = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
            write_quads(codes, holes, read_quads(self.codes, last))
            numbers[:, holes], rows[holes] = self.numbers[:, last], self.rows[last]
        return new

    @property
    def _centroids_at(self) -> int:
        return self.capacity * (self._code_bytes + 4 * _NUMBERS + 8)
