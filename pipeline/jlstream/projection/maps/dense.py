"""What the kinds with independent entries share: gaussian, rademacher and achlioptas.

Entry (i, j) comes from w, word jk + i of stream 3, and is divided by √k.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jlstream.arrays import Doubles, Matrix
from jlstream.projection import bits
from jlstream.projection.blocks import spans
from jlstream.projection.maps.base import LinearMap, SparseRows

MAX_KEPT_ENTRIES = 1 << 27  # One GiB. A larger matrix is drawn again, in parts, at each call.
PART_ENTRIES = 1 << 22  # 32 MiB of float64: the memory that such a part may take.


class DenseMap(LinearMap):
    """A matrix drawn column by column, one word an entry.

    Products are summed in float64 and rounded once. The order of BLAS's sums depends on the
    processor and on a row's place in its batch, and in float32 that would show in the result.
    """

    @abstractmethod
    def _entries(self, drawn: bits.Words) -> Doubles:
        """Turn words into numbers of mean 0 and variance 1."""

    def columns(self, start: int, stop: int) -> Doubles:
        """Return columns `start` to `stop`, one a row. They do not depend on input_dim."""
        out = np.empty((stop - start, self.dim))
        for span in spans(len(out), self.dim):
            first = (start + span.start) * self.dim
            drawn = bits.words(self.seed, bits.PhiloxStream.ENTRIES, out[span].size, first)
            entries = self._entries(drawn).reshape(-1, self.dim) / math.sqrt(self.dim)
            out[span] = entries.astype(np.float32)  # The map's entries are float32 numbers.
        return out

    @cached_property
    def _kept(self) -> Doubles | None:
        fits = self.input_dim * self.dim <= MAX_KEPT_ENTRIES
        return self.columns(0, self.input_dim) if fits else None

    def _parts(self) -> Iterator[tuple[slice, Doubles]]:
        for span in spans(self.input_dim, self.dim, PART_ENTRIES):
            yield span, self.columns(span.start, span.stop)

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        if self._kept is None:
            out[:] = sum(vectors[:, span] @ columns for span, columns in self._parts())
        else:
            _multiply(vectors, self._kept, out)

    def forward_sparse(self, vectors: SparseRows, out: Matrix) -> None:
        if self._kept is not None:
            out[:] = np.asarray(vectors @ self._kept)
            return
        by_column, total = vectors.tocsc(), np.zeros(out.shape)
        for span, columns in self._parts():
            total += np.asarray(by_column[:, span] @ columns)
        out[:] = total

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        parts = self._parts() if self._kept is None else [(slice(None), self._kept)]
        for span, columns in parts:
            _multiply(projected, columns.T, out[:, span])


def _multiply(rows: Matrix, matrix: Doubles, out: Matrix) -> None:
    """Fill `out` with rows @ matrix, widening only some of the rows at a time."""
    for span in spans(len(rows), max(matrix.shape), PART_ENTRIES):
        out[span] = rows[span].astype(np.float64) @ matrix
