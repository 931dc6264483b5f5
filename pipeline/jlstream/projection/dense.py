"""Maps with independent entries: gaussian, rademacher and achlioptas."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jlstream.arrays import Doubles, Matrix
from jlstream.projection import bits
from jlstream.projection.base import Map, SparseRows, spans

MAX_KEPT_ENTRIES = 1 << 28  # One GiB. A larger matrix is drawn again, in parts, at each call.
PART_ENTRIES = 1 << 22


class Dense(Map):
    """A matrix drawn column by column, one word an entry."""

    @abstractmethod
    def _entries(self, drawn: bits.Words) -> Doubles:
        """Turn words into numbers of mean 0 and variance 1."""

    def columns(self, start: int, stop: int) -> Matrix:
        """Return columns `start` to `stop`, one a row. They do not depend on input_dim."""
        out = np.empty((stop - start, self.dim), np.float32)
        for span in spans(len(out), self.dim):
            first = (start + span.start) * self.dim
            drawn = bits.words(self.seed, bits.Stream.ENTRIES, out[span].size, first)
            out[span] = self._entries(drawn).reshape(-1, self.dim) / math.sqrt(self.dim)
        return out

    @cached_property
    def _kept(self) -> Matrix | None:
        fits = self.input_dim * self.dim <= MAX_KEPT_ENTRIES
        return self.columns(0, self.input_dim) if fits else None

    def _parts(self) -> Iterator[tuple[slice, Matrix]]:
        for span in spans(self.input_dim, self.dim, PART_ENTRIES):
            yield span, self.columns(span.start, span.stop)

    def forward(self, vectors: Matrix, out: Matrix) -> None:
        if self._kept is not None:
            np.matmul(vectors, self._kept, out=out)
            return
        out[:] = 0
        for span, columns in self._parts():
            out += vectors[:, span] @ columns

    def forward_sparse(self, vectors: SparseRows, out: Matrix) -> None:
        if self._kept is not None:
            out[:] = vectors @ self._kept
            return
        out[:] = 0
        by_column = vectors.tocsc()
        for span, columns in self._parts():
            out += by_column[:, span] @ columns

    def adjoint(self, projected: Matrix, out: Matrix) -> None:
        if self._kept is not None:
            np.matmul(projected, self._kept.T, out=out)
            return
        for span, columns in self._parts():
            out[:, span] = projected @ columns.T


class Gaussian(Dense):
    """Normal entries."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        return bits.normals(drawn)


class Rademacher(Dense):
    """Entries of 1 and -1."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        return np.array([1.0, -1.0]).take(bits.below(drawn, 2).view(np.int64))


class Achlioptas(Dense):
    """Entries of √3 and -√3 with chance 1/6 each, else 0 (Achlioptas, 2003)."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        faces = np.array([math.sqrt(3), -math.sqrt(3), 0, 0, 0, 0], np.float64)
        return faces.take(bits.below(drawn, 6).view(np.int64))
