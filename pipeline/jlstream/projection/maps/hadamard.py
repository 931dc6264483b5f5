"""The default map: rounds of random signs and Walsh-Hadamard transforms, then a sample.

Where input_dim is no power of two, a round transforms the first and then the last window of
the largest power of two that fits. Those may overlap in a single coordinate, so between rounds
a fold mixes the two halves of the vector, under signs of its own. Every step is orthogonal,
and nothing is padded.

Let m be the largest power of two up to d. Each step takes the next sign row of length m.

- F multiplies the first m coordinates by the signs over √m, then applies Sylvester's Hadamard
  matrix, nearest pairs first. L does the same to the last m coordinates.
- X, the fold, pairs a = x[i] with b = x[⌈d/2⌉ + i] for each i < ⌊d/2⌋. With s for sign i, they
  become (a + sb)/√2 and (a - sb)/√2.

    d                             steps, before the sample
    a power of two below 4096     F F F
    a power of two from 4096      F F
    any other below 512           F L X F L X F L
    any other                     F L X F L
"""

from jlstream.arrays import Matrix
from jlstream.projection import bits
from jlstream.projection.maps.base import LinearMap
from jlstream.projection.native import kernel


def step_count(input_dim: int) -> int:
    """Return the number of transforms and folds: three rounds, or two where two are enough.

    A long transform mixes better than a short one, and a round of two windows better than a
    round of one. At these lengths a third round changes the distortion of the hardest known
    inputs by about 1% or less.
    """
    if input_dim.bit_count() == 1:
        return 3 if input_dim < 4096 else 2
    return 8 if input_dim < 512 else 5


class HadamardMap(LinearMap):
    """Iterated Hadamard mixing (Ailon and Liberty, 2009)."""

    def __init__(self, input_dim: int, dim: int, seed: int) -> None:
        super().__init__(input_dim, dim, seed)
        window = 1 << input_dim.bit_length() - 1
        self.signs = bits.sign_bits(seed, step_count(input_dim), window)
        self.picks = bits.picks(seed, input_dim, dim)

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        kernel.hadamard(vectors, out, self.signs, self.picks)

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        kernel.hadamard_adjoint(projected, out, self.signs, self.picks)
