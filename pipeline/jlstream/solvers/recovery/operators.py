"""A Projection, a matrix or a LinearOperator, as the solvers use any of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from jlstream.arrays import Doubles, Rows
from jlstream.errors import InputError
from jlstream.projection import Projection
from jlstream.solvers.recovery.bases import OrthonormalBasis, Transform
from jlstream.solvers.validation import AnyMatrix, as_matrix, check_finite, check_real

_PROBES = 64  # A length estimated from n probes errs by 1/√(2n): the 9% of `column_norms`.
_BLOCK = 16  # Whole signals held at once. One may be a large image.
_POWER_STEPS = 30


@dataclass(frozen=True)
class MeasurementOperator:
    """A linear map from `input_dim` values to `dim`, and its adjoint, in float64."""

    dim: int
    input_dim: int
    forward: Transform
    adjoint: Transform
    matrix: "AnyMatrix | None" = None

    def in_basis(self, basis: OrthonormalBasis) -> "MeasurementOperator":
        """Return the map that takes a signal's coefficients."""
        if basis.synthesise is np.asarray:
            return self
        return MeasurementOperator(
            self.dim,
            self.input_dim,
            lambda coefficients: self.forward(basis.synthesise(coefficients)),
            lambda y: basis.analyse(self.adjoint(y)),
        )

    def scaled(self, factors: Doubles) -> "MeasurementOperator":
        """Return the map with each column multiplied by its factor."""
        return MeasurementOperator(
            self.dim,
            self.input_dim,
            lambda x: self.forward(x * factors),
            lambda y: self.adjoint(y) * factors,
        )

    def spread(self, support: Rows, values: Doubles) -> Doubles:
        """Return the input that is zero but for `values` on `support`."""
        x = np.zeros(self.input_dim)
        x[support] = values
        return x

    def combine(self, support: Rows, values: Doubles) -> Doubles:
        """Return the sum of the columns in `support`, each times its value."""
        if self._gathers(support):
            return np.asarray(self._gather(support) @ values)
        return self.forward(self.spread(support, values))

    def correlate(self, support: Rows, y: Doubles) -> Doubles:
        """Return the inner product of `y` with each column in `support`."""
        if self._gathers(support):
            return np.asarray(y @ self._gather(support))
        return self.adjoint(y)[support]

    def column(self, index: int) -> Doubles:
        return self.combine(np.array([index]), np.ones(1))

    def columns(self, support: Rows) -> Doubles:
        """Return the columns in `support`, one a row."""
        if isinstance(self.matrix, np.ndarray):
            return self._gather(support).T
        blocks = np.split(support, range(_BLOCK, len(support), _BLOCK))
        places = np.arange(self.input_dim)
        return np.vstack([self.forward((block[:, None] == places) * 1.0) for block in blocks])

    def _gathers(self, support: Rows) -> bool:
        return isinstance(self.matrix, np.ndarray) and 16 * len(support) < self.input_dim

    def _gather(self, support: Rows) -> Doubles:
        assert isinstance(self.matrix, np.ndarray)
        return self.matrix[:, support]

    @cached_property
    def column_norms(self) -> Doubles:
        """Exact for a matrix or a map of few rows; else estimates with a 9% standard error."""
        if isinstance(self.matrix, np.ndarray):
            return np.asarray(np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix)))
        if self.matrix is not None:
            return np.asarray(np.sqrt(self.matrix.power(2).sum(axis=0)))
        if self.dim <= 4 * _PROBES:
            probes = np.eye(self.dim)
        else:
            probes = np.random.default_rng(0).standard_normal((_PROBES, self.dim)) / _PROBES**0.5
        squares = np.zeros(self.input_dim)
        for start in range(0, len(probes), _BLOCK):
            squares += np.square(self.adjoint(probes[start : start + _BLOCK])).sum(axis=0)
        return np.sqrt(squares)

    @cached_property
    def unit_factors(self) -> Doubles:
        """What scales each column to length 1; 0 for a column that is zero up to rounding."""
        norms = self.column_norms
        rounding = 0.0 if self.matrix is not None else 1e-12 * norms.max()
        return np.divide(1, norms, out=np.zeros_like(norms), where=norms > rounding)

    @cached_property
    def norm(self) -> float:
        """The largest singular value, from below, by power iteration."""
        y = np.random.default_rng(0).standard_normal(self.dim)
        square = 0.0
        for _ in range(_POWER_STEPS):
            y = self.forward(self.adjoint(y / np.linalg.norm(y)))
            previous, square = square, float(np.linalg.norm(y))
            if square - previous <= 1e-4 * square:
                break
        return float(np.sqrt(square))


def as_operator(p: Any) -> MeasurementOperator:
    """Wrap a Projection, a dense or sparse matrix, or a LinearOperator."""
    if isinstance(p, Projection):
        return MeasurementOperator(p.dim, p.input_dim, _widened(p), _widened(p.adjoint))
    if isinstance(p, LinearOperator):
        return _from_linear_operator(p)
    matrix = as_matrix("p", p)
    check_finite("p", matrix)
    dim, input_dim = matrix.shape
    if dim == 0:
        raise InputError("p has no rows")
    transposed = matrix.T
    return MeasurementOperator(
        dim, input_dim, _widened(lambda x: x @ transposed), _widened(lambda y: y @ matrix), matrix
    )


def _widened(transform: Any) -> Transform:
    return lambda values: np.asarray(transform(values), np.float64)


def _from_linear_operator(p: Any) -> MeasurementOperator:
    check_real("p", np.dtype(p.dtype))
    dim, input_dim = p.shape
    operator = MeasurementOperator(dim, input_dim, _row_by_row(p.matvec), _row_by_row(p.rmatvec))
    try:
        _check_adjoint(operator)
    except NotImplementedError:
        raise InputError("p has no adjoint. Give the LinearOperator an rmatvec.") from None
    return operator


def _row_by_row(product: Any) -> Transform:
    """Call `product` on 1-D vectors only: hand-written ones often mishandle a column."""

    def transform(values: Doubles) -> Doubles:
        result = product(values) if values.ndim == 1 else [product(row) for row in values]
        if np.iscomplexobj(result):
            raise InputError("p gives complex values. Stack real and imaginary parts as real rows.")
        return np.array(result, np.float64)

    return transform


def _check_adjoint(operator: MeasurementOperator) -> None:
    x = np.random.default_rng(0).standard_normal(operator.input_dim)
    image = operator.forward(x)
    back = operator.adjoint(image)
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise InputError("p gives NaN or infinity for a finite input")
    if abs(image @ image - x @ back) > 1e-3 * (image @ image):
        raise InputError("p's rmatvec is not the adjoint of its matvec: <Ax, y> ≠ <x, Aᵀy>")
