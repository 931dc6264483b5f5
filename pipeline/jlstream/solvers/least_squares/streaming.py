"""Least squares over rows that are seen once."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jlstream.errors import InputError
from jlstream.pickling import public_in
from jlstream.projection.maps.sparse import SparseMap
from jlstream.projection.validation import share
from jlstream.solvers.blocks import product, row_blocks
from jlstream.solvers.least_squares import sketch_file
from jlstream.solvers.least_squares.factor import column_lengths, factorise
from jlstream.solvers.least_squares.sketches import size_for
from jlstream.solvers.least_squares.solve import Fit
from jlstream.solvers.seeds import derive, seed_or_fresh
from jlstream.solvers.validation import as_matrix, as_targets, check_count, check_finite

NONZEROS = 8
"""Of the sparse map, for each row. Saved sketches depend on it."""
MAX_VALUES = 1 << 29
"""The most values in a sketch: 4 GiB."""
_FREE_ROWS, _FREE_VALUES = 1 << 14, 1 << 20
"""A sketch this small costs next to nothing, so a narrow one is made taller than eps needs."""


@public_in("jlstream.solvers")
class StreamingSketch:
    """A sparse sketch of [A b] whose memory does not grow with the rows.

    Rows belong to named parts, such as files or partitions. A row's random signs follow from the
    seed, its part and its number there, so batch sizes and the order of parts do not matter.
    It has no lock: give each thread a sketch and a part of its own, and `merge` them.

    Args:
        columns: The columns of A.
        eps: The squared residual is to be within (1+eps)/(1-eps) of the least.
        seed: By default it comes from the operating system.
        targets: The columns of b. None for a b of shape (rows,).
        sketch_size: The rows of the sketch, in place of the number planned.

    Attributes:
        notes: JSON values of the caller's that are saved with the sketch, such as offsets.
    """

    def __init__(
        self,
        columns: int,
        eps: float = 0.1,
        seed: int | None = None,
        *,
        targets: int | None = None,
        sketch_size: int | None = None,
    ) -> None:
        check_count("columns", columns)
        check_count("targets", targets)
        check_count("sketch_size", sketch_size, least=max(columns + 1, NONZEROS))
        eps = share("eps", eps)
        width = columns + (targets or 1)
        size = sketch_size or max(
            size_for(eps, columns, targets or 1), min(_FREE_ROWS, _FREE_VALUES // width)
        )
        if size * width > MAX_VALUES:
            raise InputError(
                f"a sketch of {size} rows and {width} columns is above the limit of "
                f"{MAX_VALUES} values. Use a larger eps or fewer columns."
            )
        # Users' pickles hold these attributes by name.
        self._columns, self._targets = int(columns), targets and int(targets)
        self._seed = seed_or_fresh(seed)
        self._sums = np.zeros((size, width))
        self._parts: dict[str, int] = {}
        self.notes: dict[str, Any] = {}

    @property
    def columns(self) -> int:
        """The columns of A."""
        return self._columns

    @property
    def sketch_size(self) -> int:
        """The rows of the sketch."""
        return len(self._sums)

    @property
    def parts(self) -> Mapping[str, int]:
        """How many rows of each part have been added."""
        return MappingProxyType(self._parts)

    @property
    def rows(self) -> int:
        """How many rows have been added."""
        return sum(self._parts.values())

    def update(self, A: Any, b: ArrayLike, part: str | int = "") -> None:
        """Add the next rows of `part`, dense or sparse. A bad batch changes nothing."""
        a = as_matrix("A", A)
        rows, columns = a.shape
        if columns != self._columns:
            raise InputError(f"A has {columns} columns, but the sketch has {self._columns}")
        targets = as_targets(b, rows)
        targets = targets[:, None] if targets.ndim == 1 else targets
        if targets.shape[1] != (self._targets or 1):
            raise InputError(
                f"b has {targets.shape[1]} columns, but the sketch has {self._targets or 1}"
            )
        check_finite("A", a)
        first = self._parts.get(str(part), 0)
        source = SparseMap(1, self.sketch_size, derive(self._seed, f"part {part}"), NONZEROS)
        for block in row_blocks(slice(0, rows), columns + 4 * NONZEROS, 1 << 22):
            signs = source.signs(first + block.start, first + block.stop).astype(np.float64)
            # A small batch reaches few rows of the sketch, and should not pay for the others.
            reached = np.unique(signs.indices) if signs.nnz < self.sketch_size else slice(None)
            signs = signs[reached] if isinstance(reached, np.ndarray) else signs
            self._sums[reached, :columns] += product(signs, a[block])
            self._sums[reached, columns:] += product(signs, targets[block])
            self._parts[str(part)] = first + block.stop

    def merge(self, other: "StreamingSketch") -> None:
        """Add the rows that `other` has seen. Its notes stay behind.

        It must have the same shape and other parts; its seed may differ.
        """
        if (other._columns, other._sums.shape) != (self._columns, self._sums.shape):
            raise InputError(f"{other!r} cannot merge into {self!r}: their shapes differ")
        if shared := sorted(self._parts.keys() & other._parts.keys()):
            raise InputError(
                f"both sketches hold rows of the part {shared[0]!r}, which would count twice. "
                "Give each source of rows its own `part`."
            )
        self._sums += other._sums
        self._parts.update(other._parts)

    def solve(self) -> Fit:
        """Return the fit to the rows so far. More may be added afterwards."""
        columns, rows, size = self._columns, self.rows, self.sketch_size
        if rows < columns:
            raise InputError(f"the sketch has seen fewer rows ({rows}) than columns ({columns})")
        if not np.isfinite(self._sums).all():
            raise InputError("sums of the rows overflow float64. Scale the values down.")
        factor = factorise(self._sums, columns, rows)
        misfit = column_lengths(self._sums[:, :columns] @ factor.x - self._sums[:, columns:])
        # x fits the sketch better than it fits the rows. The Gaussian law says by how much.
        residual = misfit * size / (size - factor.rank) / math.sqrt(NONZEROS)
        if self._targets is None:
            return Fit(factor.x[:, 0], float(residual[0]), factor.rank, size, 0, True)
        return Fit(factor.x, residual, factor.rank, size, 0, True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the sketch, replacing any file at `path` in one step. The file holds the seed."""
        saved = sketch_file.SketchState(
            self._columns, self._targets, self._seed, self._parts, self.notes, self._sums
        )
        sketch_file.write(Path(path), saved)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a saved sketch, ready for the rows that follow."""
        saved = sketch_file.read(Path(path))
        size = len(saved.sums)
        sketch = cls(saved.columns, seed=saved.seed, targets=saved.targets, sketch_size=size)
        sketch._sums, sketch._parts, sketch.notes = saved.sums, saved.parts, saved.notes
        return sketch

    def __repr__(self) -> str:
        shape = f"{self.sketch_size} x ({self._columns} + {self._targets or 1})"
        return f"<StreamingSketch {shape} of {self.rows} rows>"
