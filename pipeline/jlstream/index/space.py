"""What an index is of: the metric, the stored vectors' width, and the map that is coded."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jlstream.arrays import Matrix
from jlstream.index import fast_scan
from jlstream.options import Metric
from jlstream.projection import Projection, hadamard_arrays, project_unchecked
from jlstream.projection.laws import ORTHOGONAL_KINDS
from jlstream.store.settings import StoreSettings

LONGEST = 2.0**40
"""The longest vector, at the index's scale, whose squares and products are safe in float32."""

_MOST_BITS = 4096  # FAISS sums a row's table entries in 16 bits. Past this they get too coarse.
_NATIVE_METRICS = {"cosine": 0, "l2": 1, "dot": 2}


@dataclass(frozen=True)
class Space:
    """Without a `projection`, the stored vectors are projections already.

    The index works on vectors times a scale, and under cosine on unit vectors. A cost there is a
    squared distance, or under dot the negated product with the unit query.
    """

    metric: Metric
    width: int
    projection: Projection | None = field(repr=False)

    @classmethod
    def of(cls, settings: StoreSettings, projection: Projection) -> "Space":
        """Return the space of a store."""
        return cls(settings.metric, settings.width, projection if settings.keep_originals else None)

    @cached_property
    def dim(self) -> int:
        """The bits of a code."""
        return min(_MOST_BITS, self.projection.dim if self.projection else self.width)

    @cached_property
    def code_bytes(self) -> int:
        """The bytes of a code."""
        return -(-self.dim // 8)

    @cached_property
    def map_variance(self) -> float:
        """The variance that the map gives a product of unit vectors: Johnson-Lindenstrauss."""
        orthogonal = self.projection is None or self.projection.kind in ORTHOGONAL_KINDS
        return 1 / self.dim - orthogonal / self.width

    def project(self, vectors: Matrix) -> Matrix:
        """Return the `dim` values of each vector whose signs are coded."""
        projected = project_unchecked(self.projection, vectors) if self.projection else vectors
        if projected.shape[1] == self.dim:
            return projected
        return projected[:, : self.dim] * np.float32(math.sqrt(projected.shape[1] / self.dim))

    @cached_property
    def native(self) -> tuple[int, int, int, float, int]:
        """The space as native code reads it."""
        metric = _NATIVE_METRICS[self.metric]
        return metric, self.width, self.dim, self.map_variance, fast_scan.address()

    @cached_property
    def native_map(self) -> tuple[bytes, bytes] | None:
        """The signs and picks by which native code projects a query, or None if it cannot."""
        if self.projection is None:
            return (b"", b"") if self.dim == self.width else None
        return hadamard_arrays(self.projection) if self.dim == self.projection.dim else None
