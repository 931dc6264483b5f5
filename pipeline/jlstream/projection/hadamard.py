"""The default map: three rounds of random signs and Walsh-Hadamard transforms, then a sample.

Where input_dim is no power of two, a round transforms the first and then the last window of
the largest power of two that fits. Those may overlap in a single coordinate, so between rounds
a fold mixes the two halves of the vector. Every step is orthogonal, and nothing is padded.
"""

from jlstream.arrays import Matrix
from jlstream.projection import bits, kernel
from jlstream.projection.base import Map

ROUNDS = 3


class Hadamard(Map):
    """Iterated Hadamard mixing (Ailon and Liberty, 2009)."""

    def __init__(self, input_dim: int, dim: int, seed: int) -> None:
        super().__init__(input_dim, dim, seed)
        window = 1 << input_dim.bit_length() - 1
        transforms = ROUNDS if window == input_dim else 2 * ROUNDS
        self.signs = bits.sign_bits(seed, transforms, window)
        self.picks = bits.picks(seed, input_dim, dim)

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        kernel.hadamard(vectors, out, self.signs, self.picks)

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        kernel.hadamard_adjoint(projected, out, self.signs, self.picks)
