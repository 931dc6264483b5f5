"""What every kind of map provides. Maps trust their input: `Projection` checks it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jlstream.arrays import Matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SparseRows: TypeAlias = "csr_array[np.float32, tuple[int, int]]"

BLOCK_VALUES = 1 << 18  # One MiB of float32, which stays in a core's own cache.


def spans(count: int, width: int, values: int = BLOCK_VALUES) -> Iterator[slice]:
    """Cut `count` rows of `width` values into blocks of about `values` values."""
    step = max(1, values // width)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def by_blocks(apply: Callable[[Matrix], Matrix], source: Matrix, out: Matrix) -> None:
    """Fill `out` a few rows at a time, so that temporary arrays stay small."""
    for span in spans(len(source), max(source.shape[1], out.shape[1])):
        out[span] = apply(source[span])


class Map(ABC):
    """A linear map. Each method fills `out`, a row for each row given."""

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
