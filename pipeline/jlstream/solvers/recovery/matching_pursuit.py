"""Orthogonal matching pursuit, through the map and its adjoint alone."""

import math

import numpy as np
from scipy.linalg.blas import dtpsv

from jlstream.arrays import Doubles
from jlstream.solvers.recovery.problem import RecoveryProblem, SolverResult


class _IncrementalCholesky:
    """The factor R of the chosen columns' Gram matrix, packed so that it grows by appending."""

    def __init__(self) -> None:
        self._size = 0
        self._packed = np.empty(1024)

    def extend(self, overlaps: Doubles, square: float) -> bool:
        """Add a column given its inner products, unless it lies in the span of the others."""
        inside = self._divide(overlaps, transposed=True)
        outside = square - inside @ inside
        if outside <= 1e-12 * square:
            return False
        start = self._size * (self._size + 1) // 2
        self._size += 1
        if start + self._size > len(self._packed):
            grown = np.empty(2 * len(self._packed))
            grown[:start] = self._packed[:start]
            self._packed = grown
        self._packed[start : start + self._size] = np.append(inside, math.sqrt(outside))
        return True

    def solve(self, values: Doubles) -> Doubles:
        return self._divide(self._divide(values, transposed=True), transposed=False)

    def _divide(self, values: Doubles, *, transposed: bool) -> Doubles:
        if not self._size:
            return values
        return np.asarray(dtpsv(self._size, self._packed, values, trans=int(transposed)))


def pursue(problem: RecoveryProblem, sparsity: int | None) -> SolverResult:
    """Choose columns until y is fitted within the noise, or `sparsity` are chosen.

    Any `dim` columns fit any y, so with no `sparsity` it gives up at half as many.
    """
    operator = problem.operator
    determined = operator.dim >= operator.input_dim
    most = sparsity or (operator.input_dim if determined else max(1, operator.dim // 2))
    goal = max(problem.noise, problem.tolerance)
    factor, factors = _IncrementalCholesky(), operator.unit_factors.copy()
    support, values, residual = np.empty(0, np.int64), np.empty(0), problem.y
    lengths: list[float] = []
    while np.linalg.norm(residual) > goal and len(support) < min(most, problem.max_steps):
        correlations = operator.adjoint(residual)
        scores = np.abs(correlations) * factors
        index = int(scores.argmax())
        if scores[index] <= 1e-9 * np.linalg.norm(residual):
            break
        column = operator.column(index)
        factors[index] = 0
        if not factor.extend(operator.correlate(support, column), float(column @ column)):
            break
        support = np.append(support, index)
        lengths.append(float(np.linalg.norm(column)))
        # Solving for the change in the values also corrects the rounding of earlier steps.
        values = np.append(values, 0) + factor.solve(correlations[support])
        residual = problem.y - operator.combine(support, values)
    fitted = bool(np.linalg.norm(residual) <= goal)
    values[np.abs(values) * lengths <= problem.tolerance] = 0  # Wrong picks end at zero.
    converged = fitted or (len(support) == sparsity and not problem.noise)
    return SolverResult(operator.spread(support, values), len(support), converged)
