"""Random signs, one Walsh-Hadamard transform, then a sparse Gaussian matrix.

Pad with zeros to a power of two, m, and take one step F of `hadamard`. Let c = min(m, 64). Output i
sums, over j < c, coordinate j·m/c + below(u, m/c) times normal(v)·√(m/(ck)), where u and v are word
ic + j of streams 4 and 3.
"""

import math

import numpy as np

from jlstream.arrays import Matrix
from jlstream.projection import bits
from jlstream.projection.blocks import by_blocks
from jlstream.projection.maps.base import LinearMap, SparseRows
from jlstream.projection.native import kernel

ROW_NONZEROS = 64  # The ratio's variance exceeds a Gaussian map's by about 3 / ROW_NONZEROS.


def padded_length(input_dim: int) -> int:
    """Return the least power of two that holds `input_dim` values."""
    return 1 << (input_dim - 1).bit_length()


def _sampler(length: int, dim: int, seed: int) -> SparseRows:
    """Return a matrix whose rows have one normal entry in each of some equal stretches."""
    from scipy.sparse import csr_array

    count = min(length, ROW_NONZEROS)
    stretch = length // count
    places = bits.below(bits.words(seed, bits.PhiloxStream.PLACES, dim * count), stretch)
    columns = places.astype(np.int32).reshape(dim, count)
    columns += np.arange(0, length, stretch, dtype=np.int32)
    values = bits.normals(bits.words(seed, bits.PhiloxStream.ENTRIES, dim * count))
    scaled = (values * math.sqrt(stretch / dim)).astype(np.float32)
    starts = np.arange(dim + 1, dtype=np.int32) * count
    return csr_array((scaled, columns.ravel(), starts), shape=(dim, length))


class FjltMap(LinearMap):
    """The fast Johnson-Lindenstrauss transform (Ailon and Chazelle, 2006)."""

    def __init__(self, input_dim: int, dim: int, seed: int) -> None:
        super().__init__(input_dim, dim, seed)
        self._length = padded_length(input_dim)
        self._signs = bits.sign_bits(seed, 1, self._length)
        self._all = np.arange(self._length, dtype=np.int32)
        self._sampler = _sampler(self._length, dim, seed)

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        by_blocks(self._mix, vectors, out)

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        by_blocks(self._unmix, projected, out)

    def _mix(self, block: Matrix) -> Matrix:
        padded = np.zeros((len(block), self._length), np.float32)
        padded[:, : self.input_dim] = block
        mixed = np.empty_like(padded)
        kernel.hadamard(padded, mixed, self._signs, self._all)
        sampled: Matrix = self._sampler @ mixed.T
        return sampled.T

    def _unmix(self, projected: Matrix) -> Matrix:
        mixed = np.ascontiguousarray((self._sampler.T @ projected.T).T)
        padded: Matrix = np.empty_like(mixed)
        kernel.hadamard_adjoint(mixed, padded, self._signs, self._all)
        return padded[:, : self.input_dim]
