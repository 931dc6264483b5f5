"""4-bit codes kept row by row, to rank any few rows. FAISS's lists are read 32 rows at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Rows, Vector

try:
    from jlstream.index import _nibbles

    COMPILED = True
except ImportError:
    COMPILED = False


@dataclass(frozen=True)
class Nibbles:
    """Value j of a row stands for `grid[0, j] + code · grid[1, j]`.

    The low halves of a row's bytes hold its first values, and the high halves the rest.
    """

    grid: Matrix
    codes: NDArray[np.uint8]
    bases: Vector
    """The part of each row's cost that no query changes."""
    products: bool

    @classmethod
    def empty(cls, count: int, ranges: Matrix, *, products: bool) -> "Nibbles":
        """Return room for `count` rows, whose values lie mostly between the two of `ranges`."""
        step = (ranges[1] - ranges[0]) / 16
        grid = np.stack([ranges[0] + step / 2, np.where(step > 0, step, 1)])
        codes = np.zeros((count, (ranges.shape[1] + 1) // 2), np.uint8)
        return cls(grid, codes, np.zeros(count, np.float32), products)

    @property
    def nbytes(self) -> int:
        """The memory taken."""
        return self.codes.nbytes + self.bases.nbytes

    def put(self, places: Rows, vectors: Matrix) -> None:
        """Encode rows, before any search."""
        least, step = self.grid
        levels = np.rint((vectors - least) / step).clip(0, 15)
        if not self.products:
            self.bases[places] = np.square(least + levels * step).sum(axis=1)
        half = self.codes.shape[1]
        codes = levels[:, :half].astype(np.uint8)
        codes[:, : levels.shape[1] - half] |= levels[:, half:].astype(np.uint8) << 4
        self.codes[places] = codes

    def costs(self, query: Vector, places: Rows) -> Vector:
        """Return each row's squared distance or negated product, less a term of the query alone."""
        weights = query * self._factors
        if len(weights) % 2:
            weights = np.append(weights, np.float32(0))
        out = np.empty(len(places), np.float32)
        if COMPILED:
            _nibbles.sums(self.codes, self.bases, places, weights, out)
        else:
            codes = self.codes[places]
            out[:] = self.bases[places] + np.hstack([codes & 15, codes >> 4]) @ weights
        return out

    @cached_property
    def _factors(self) -> Vector:
        return np.asarray(self.grid[1] * (-1 if self.products else -2))
