"""Three rounds of random signs and orthonormal cosine transforms, then a sample.

A round multiplies by the next sign row of length d, and applies the orthonormal DCT-II.
"""

import math

import numpy as np

from jlstream.arrays import Matrix
from jlstream.projection import bits
from jlstream.projection.blocks import by_blocks
from jlstream.projection.maps.base import LinearMap

ROUNDS = 3  # Part of the definition: another number is another map.


class DctMap(LinearMap):
    """The real subsampled Fourier map."""

    def __init__(self, input_dim: int, dim: int, seed: int) -> None:
        super().__init__(input_dim, dim, seed)
        self._signs = bits.signs(bits.sign_bits(seed, ROUNDS, input_dim), input_dim)
        self._picks = bits.picks(seed, input_dim, dim)
        self._scale = np.float32(math.sqrt(input_dim / dim))

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        by_blocks(self._mix, vectors, out)

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        by_blocks(self._unmix, projected, out)

    def _mix(self, block: Matrix) -> Matrix:
        from scipy.fft import dct

        for signs in self._signs:
            block = dct(block * signs, norm="ortho", overwrite_x=True)
        return block[:, self._picks] * self._scale

    def _unmix(self, projected: Matrix) -> Matrix:
        from scipy.fft import idct

        block: Matrix = np.zeros((len(projected), self.input_dim), np.float32)
        block[:, self._picks] = projected * self._scale
        for signs in self._signs[::-1]:
            block = idct(block, norm="ortho", overwrite_x=True) * signs
        return block
