"""What every kind of map provides. Maps trust their input: `Projection` checks it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jlstream.arrays import Matrix
from jlstream.projection.blocks import spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SparseRows: TypeAlias = "csr_array[np.float32, tuple[int, int]]"


class LinearMap(ABC):
    """A linear map. Each method fills `out`, a row for each row given.

    Threads share a map with no lock, so it may keep only what follows from its seed.
    """

    def __init__(self, input_dim: int, dim: int, seed: int) -> None:
        self.input_dim = input_dim
        self.dim = dim
        self.seed = seed

    @abstractmethod
    def forward(self, vectors: Matrix, out: Matrix) -> None:
        """Apply the map."""

    @abstractmethod
    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        """Apply the transpose of the map."""

    def forward_sparse(self, vectors: SparseRows, out: Matrix) -> None:
        """Apply the map to sparse rows. A transform fills them in anyway, so a few at a time."""
        for span in spans(len(out), self.input_dim):
            self.forward(vectors[span].toarray(), out[span])
