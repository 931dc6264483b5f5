"""Rebuild a sparse signal from its projection."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm

from jlstream.arrays import Doubles
from jlstream.errors import InputError
from jlstream.options import check_choice, check_positive, check_share
from jlstream.pickling import public_in
from jlstream.projection import Projection
from jlstream.projection.validation import whole
from jlstream.solvers.recovery.bases import basis_named, signal_shape
from jlstream.solvers.recovery.homotopy import follow_path
from jlstream.solvers.recovery.matching_pursuit import pursue
from jlstream.solvers.recovery.operators import as_operator
from jlstream.solvers.recovery.primal_dual import iterate
from jlstream.solvers.recovery.problem import RecoveryProblem, SolverResult
from jlstream.solvers.recovery.uniqueness import doubt_about
from jlstream.solvers.validation import as_doubles, check_count, check_finite, check_size

Method = Literal["basis_pursuit", "lasso", "omp"]

_COARSE, _FINE = 1e-6, 1e-11
"""The shares of |y| that count as rounding, in float32 and in float64."""
_DEFAULT_PENALTY = 1e-3
"""As a share of the least penalty that gives x = 0."""


@public_in("jlstream.solvers")
@dataclass(frozen=True)
class Recovery:
    """What `recover` found. Take `x` for the original only if `converged` and `unique`."""

    x: Doubles = field(repr=False)
    """The signal, in the shape asked for."""
    coefficients: Doubles = field(repr=False)
    """The signal in its sparse basis, in the same shape."""
    converged: bool
    """The method solved its problem to the tolerance."""
    unique: bool
    """It converged, and `x` is sparse enough for the measurements to single it out."""
    residual: float
    """|Ax - y|."""
    steps: int
    warning: str | None
    """Why `converged` or `unique` is false."""


@dataclass(frozen=True)
class RecoveryOptions:
    """The choices that `recover` documents."""

    method: Method = "basis_pursuit"
    noise: float | None = None
    penalty: float | None = None
    sparsity: int | None = None
    basis: str = "standard"
    shape: Sequence[int] | None = None
    normalize: bool | None = None
    tolerance: float | None = None
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        check_choice("method", self.method or "", get_args(Method))
        check_size("noise", self.noise)
        check_positive("penalty", self.penalty)
        check_share("tolerance", self.tolerance)
        whole("max_steps", self.max_steps)
        if self.penalty is not None and self.method != "lasso":
            raise InputError(f"penalty is for the method lasso, not {self.method}")
        if self.sparsity is not None and self.method != "omp":
            raise InputError(f"sparsity is for the method omp, not {self.method}")
        if self.penalty is not None and self.noise is not None:
            raise InputError("noise and penalty both set the Lasso's strength. Keep one of them.")


class SparseDecoder:
    """Recovers any number of signals that went through one map."""

    def __init__(self, p: Any, settings: RecoveryOptions) -> None:
        operator = as_operator(p)
        check_count("sparsity", settings.sparsity, most=min(operator.dim, operator.input_dim))
        self._settings = settings
        self._rounds = isinstance(p, Projection)
        self._shape = signal_shape(settings.shape, operator.input_dim)
        self._basis = basis_named(settings.basis, self._shape)
        self._operator = operator.in_basis(self._basis)

    def recover(self, measurements: ArrayLike) -> Recovery:
        y = as_doubles("y", measurements)
        if y.shape != (self._operator.dim,):
            raise InputError(
                f"y has shape {y.shape}, expected the {self._operator.dim} values "
                "that the map gives for one signal"
            )
        check_finite("y", y)
        length = float(norm(y))
        if length <= (self._settings.noise or 0):
            return self._describe(SolverResult(np.zeros(self._operator.input_dim), 0, True), y, 1)
        settings = self._settings
        result = self._run(y, length, settings)
        if not result.unique and self._norms_may_mislead():
            settings = replace(settings, normalize=True)
            result = _preferring(self._run(y, length, settings), result)
        if result.unique and result.residual > _FINE * length and self._is_precise(y):
            finer = replace(settings, tolerance=_FINE, max_steps=2 * result.steps + 20)
            result = _preferring(self._run(y, length, finer), result)
        return result

    def _run(self, y: Doubles, length: float, settings: RecoveryOptions) -> Recovery:
        return self._describe(self._solve(y, length, settings), y, length)

    def _is_precise(self, y: Doubles) -> bool:
        """Say whether what passed for float32 rounding may be small non-zeros instead."""
        settings = self._settings
        if self._rounds or settings.tolerance or settings.noise or settings.method == "lasso":
            return False
        return not settings.sparsity and bool((np.frexp(y)[0] * 2**24 % 1).any())

    def _norms_may_mislead(self) -> bool:
        """Say whether plain |x|₁ may have preferred long columns to the right ones."""
        if self._settings.method != "basis_pursuit" or self._settings.normalize is not None:
            return False
        factors = self._operator.unit_factors
        factors = factors[factors > 0]
        return len(factors) > 0 and bool(
            np.quantile(factors, 0.95) > 2 * np.quantile(factors, 0.05)
        )

    def _solve(self, y: Doubles, length: float, settings: RecoveryOptions) -> SolverResult:
        """Solve for y scaled to length 1."""
        operator, normalize = self._operator, settings.normalize
        noise = (settings.noise or 0) / length
        tolerance = settings.tolerance or _COARSE
        problem = RecoveryProblem(operator, y / length, noise, 0, tolerance, settings.max_steps)
        if settings.method == "omp":
            return pursue(problem, settings.sparsity)
        if normalize:
            problem = replace(problem, operator=operator.scaled(operator.unit_factors))
        if settings.penalty is not None:
            problem = replace(problem, penalty=settings.penalty / length)
        elif settings.method == "lasso" and settings.noise is None:
            largest = float(np.abs(problem.operator.adjoint(problem.y)).max())
            problem = replace(problem, penalty=_DEFAULT_PENALTY * largest)
        attempt = follow_path(problem) or iterate(problem)
        return replace(attempt, x=attempt.x * operator.unit_factors) if normalize else attempt

    def _describe(self, attempt: SolverResult, y: Doubles, length: float) -> Recovery:
        residual = float(norm(self._operator.forward(attempt.x) * length - y))
        warning = None
        if not attempt.converged:
            warning = (
                f"{self._settings.method} did not converge: after {attempt.steps} steps "
                f"the residual is {residual / length:.2g} of |y|"
            )
        elif doubt := doubt_about(self._operator, attempt.x):
            warning = f"the answer is at best an approximation: {doubt}"
        coefficients = attempt.x * length
        return Recovery(
            x=self._basis.synthesise(coefficients).reshape(self._shape),
            coefficients=coefficients.reshape(self._shape),
            converged=attempt.converged,
            unique=warning is None,
            residual=residual,
            steps=attempt.steps,
            warning=warning,
        )


def _preferring(second: Recovery, first: Recovery) -> Recovery:
    """Return the second try if it is unique, and else the first, with the steps of both."""
    return replace(second if second.unique else first, steps=first.steps + second.steps)


@public_in("jlstream.solvers")
def recover(
    y: ArrayLike,
    p: Any,
    method: Method = RecoveryOptions.method,
    *,
    noise: float | None = None,
    penalty: float | None = None,
    sparsity: int | None = None,
    basis: str = RecoveryOptions.basis,
    shape: Sequence[int] | None = None,
    normalize: bool | None = None,
    tolerance: float | None = None,
    max_steps: int = RecoveryOptions.max_steps,
) -> Recovery:
    """Find a sparse x with p(x) = y. A result that cannot be trusted gives a RuntimeWarning.

    Args:
        y: The measurements, shape (dim,).
        p: A Projection, or a matrix or LinearOperator of shape (dim, input_dim), whose columns
            may have any lengths.
        method: "basis_pursuit" minimises |x|₁ subject to |Ax - y| ≤ noise. "lasso" minimises
            ½|Ax - y|² + penalty·|x|₁. "omp" is orthogonal matching pursuit.
        noise: A bound on the Euclidean length of the error in y.
        penalty: For "lasso". By default the one whose residual is `noise`; with no `noise`,
            a thousandth of |Aᵀy|∞.
        sparsity: For "omp", the most non-zeros.
        basis: Where x is sparse: "standard", "dct" or an orthogonal wavelet: "haar", "db1" to
            "db38", "sym2" to "sym20" or "coif1" to "coif17".
        shape: (height, width) for an image that was flattened row by row.
        normalize: Weigh each term of |x|₁ by its column's length. By default basis pursuit
            does so only where the lengths are uneven and that alone gives a unique answer.
        tolerance: The share of |y| that counts as rounding. By default 1e-6, or 1e-11
            where that too gives a unique answer.
        max_steps: When to give up.
    """
    settings = RecoveryOptions(
        method, noise, penalty, sparsity, basis, shape, normalize, tolerance, max_steps
    )
    result = SparseDecoder(p, settings).recover(y)
    if result.warning:
        warnings.warn(result.warning, RuntimeWarning, stacklevel=2)
    return result
