"""The sparse map: the rows fall in blocks, and each column has one signed entry in each block.

An entry is a hash of its column and block, so the map need not be held in memory.

Block b of s covers the rows from ⌊bk/s⌋ up to ⌊(b+1)k/s⌋. For column j, let w be output js + b of
SplitMix64, seeded with word 0 of stream 5. The entry lies below(w, the block's size) rows into the
block. It is 1/√s, negated if w is odd.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jlstream.arrays import Matrix
from jlstream.projection import bits, numpy_fallback
from jlstream.projection.blocks import spans
from jlstream.projection.maps.base import LinearMap, SparseRows
from jlstream.projection.native import kernel

if TYPE_CHECKING:
    from scipy.sparse import csc_array

SparseColumns: TypeAlias = "csc_array[np.float32]"

MAX_KEPT_ENTRIES = 1 << 22  # Dense input goes through a table of the entries, up to 32 MiB.


def default_nonzeros(dim: int) -> int:
    """Return √dim, rounded up: enough for a Gaussian map's tails on the sparsest input."""
    return math.isqrt(dim - 1) + 1


class SparseMap(LinearMap):
    """The block construction of Kane and Nelson (2014). One block makes it CountSketch."""

    def __init__(self, input_dim: int, dim: int, seed: int, nonzeros: int) -> None:
        super().__init__(input_dim, dim, seed)
        self.nonzeros = nonzeros
        self._key = int(bits.words(seed, bits.PhiloxStream.HASH_KEY, 1)[0])
        self._scale = np.float32(math.sqrt(1 / nonzeros))

    def signs(self, start: int, stop: int) -> SparseColumns:
        """Return columns `start` to `stop` as ±1, still to be divided by √nonzeros.

        They do not depend on input_dim and may lie past it, so a sketch can stream.
        """
        from scipy.sparse import csc_array

        count = stop - start
        rows = np.empty((count, self.nonzeros), np.int32)
        signs = np.empty((count, self.nonzeros), np.float32)
        for span in spans(count, self.nonzeros, 1 << 14):
            columns = np.arange(start + span.start, start + span.stop, dtype=np.uint64)
            rows[span], signs[span] = numpy_fallback.sparse_entries(
                columns, self.dim, self.nonzeros, self._key
            )
        index: type[np.signedinteger] = np.int32 if rows.size < 1 << 31 else np.int64
        starts = np.arange(0, rows.size + 1, self.nonzeros, dtype=index)
        return csc_array((signs.ravel(), rows.ravel(), starts), shape=(self.dim, count))

    @cached_property
    def _kept(self) -> "SparseColumns | None":
        fits = self.input_dim * self.nonzeros <= MAX_KEPT_ENTRIES
        return self.signs(0, self.input_dim) if fits else None

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        from scipy.sparse import csr_array

        for span in spans(len(out), self.input_dim):
            if self._kept is None:
                self.forward_sparse(csr_array(vectors[span]), out[span])
            else:
                np.multiply((self._kept @ vectors[span].T).T, self._scale, out=out[span])

    def forward_sparse(self, vectors: SparseRows, out: Matrix) -> None:
        kernel.sparse(
            np.ascontiguousarray(vectors.data),
            np.ascontiguousarray(vectors.indices, np.int32),
            np.ascontiguousarray(vectors.indptr, np.int64),
            out,
            self.nonzeros,
            self._key,
        )

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        scaled = np.ascontiguousarray(projected.T) * self._scale
        if self._kept is not None:
            out[:] = (self._kept.T @ scaled).T
            return
        for span in spans(self.input_dim, self.nonzeros):
            out[:, span] = (self.signs(span.start, span.stop).T @ scaled).T
