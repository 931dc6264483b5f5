"""Basis pursuit and Lasso, exactly, by following the Lasso's path (Osborne, Presnell, Turlach).

As the penalty λ falls from |Aᵀy|∞, the solution is linear in λ between the points where a column
joins or leaves the support. A signal with s non-zeros takes little more than s such steps.
"""

import math
from typing import Literal

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from jlstream.arrays import Doubles
from jlstream.solvers.recovery.problem import RecoveryProblem, SolverResult

_MAX_ENTRIES = 1 << 20
"""The most values in the support's columns. Past it, a step costs more than a first-order one."""
_SLACK = 1e-4
"""How far rounding may carry a dual certificate outside its bound."""


class _ActiveSet:
    """The active columns, which are always independent and equal q @ r, with the sign of each."""

    def __init__(self, dim: int) -> None:
        self.indices = np.empty(0, np.int64)
        self.signs: Doubles = np.empty(0)
        self.q: Doubles = np.empty((dim, 0))
        self.r: Doubles = np.empty((0, 0))

    def add(self, index: int, sign: float, column: Doubles) -> bool:
        """Add a column, unless it lies in the span of the others."""
        inside = column @ self.q
        outside = column - self.q @ inside
        outside -= self.q @ (outside @ self.q)  # Gram-Schmidt needs a second pass.
        length = np.linalg.norm(outside)
        if length <= 1e-6 * np.linalg.norm(column):
            return False
        r = np.zeros((len(inside) + 1,) * 2)
        r[:-1, :-1], r[:, -1] = self.r, np.append(inside, length)
        self.q, self.r = np.column_stack([self.q, outside / length]), r
        self.indices, self.signs = np.append(self.indices, index), np.append(self.signs, sign)
        return True

    def drop(self, position: int) -> None:
        self.indices = np.delete(self.indices, position)
        self.signs = np.delete(self.signs, position)
        q, r = qr_delete(self.q, self.r, position, which="col", check_finite=False)
        size = len(self.signs)
        self.q, self.r = np.asarray(q[:, :size], np.float64), np.asarray(r[:size], np.float64)

    def solve(self, values: Doubles, *, transposed: bool = False) -> Doubles:
        if not len(values):
            return values
        trans: Literal["T", "N"] = "T" if transposed else "N"
        return np.asarray(solve_triangular(self.r, values, trans=trans, check_finite=False))


class _PathSegment:
    """One linear piece: x = fit - λ·shrink on the support, and y - Ax = misfit + λ·dual."""

    def __init__(self, problem: RecoveryProblem, support: _ActiveSet) -> None:
        inside = problem.y @ support.q
        tilt = support.solve(support.signs, transposed=True)
        self.fit, self.shrink = support.solve(inside), support.solve(tilt)
        misfit, dual = problem.y - support.q @ inside, support.q @ tilt
        self.misfit_norm = float(np.linalg.norm(misfit))
        self.dual_norm = float(np.linalg.norm(dual))
        # The correlations of all columns with the residual are offset + λ·slope.
        self.offset, self.slope = problem.operator.adjoint(np.stack([misfit, dual]))
        self._rounding = 0.0
        if self.misfit_norm <= problem.tolerance and np.abs(self.slope).max() <= 1 + _SLACK:
            # y is fitted and `dual` proves the fit least. Rounding must not move columns now.
            self.offset[:] = self.misfit_norm = 0
            self._rounding = problem.tolerance

    def goal(self, problem: RecoveryProblem) -> float:
        """Return the λ at which this piece would solve the problem."""
        if problem.noise <= self.misfit_norm:
            return problem.penalty
        return math.sqrt(problem.noise**2 - self.misfit_norm**2) / self.dual_norm

    def joins(self) -> Doubles:
        """Return the λ at which each column's correlation reaches ±λ."""
        room = 1 - np.sign(self.offset) * self.slope
        joins: Doubles = np.zeros_like(room)
        np.divide(np.abs(self.offset), room, out=joins, where=room > 1e-9)
        return joins

    def leaves(self, support: _ActiveSet) -> Doubles:
        """Return the λ at which each coefficient would cross zero."""
        weight = support.signs * self.fit * np.linalg.norm(support.r, axis=0)
        crosses = (weight < -self._rounding) & (support.signs * self.shrink < 0)
        leaves: Doubles = np.zeros_like(weight)
        np.divide(self.fit, self.shrink, out=leaves, where=crosses)
        return leaves


def follow_path(problem: RecoveryProblem) -> SolverResult | None:
    """Solve `problem`, or return None if its support outgrows this method or ties defeat it."""
    operator = problem.operator
    support = _ActiveSet(operator.dim)
    for step in range(min(problem.max_steps, 20 * operator.dim) + 1):
        segment = _PathSegment(problem, support)
        goal = segment.goal(problem)
        joins, leaves = segment.joins(), segment.leaves(support)
        joins[support.indices] = 0
        leave = leaves.max(initial=0)
        if step == problem.max_steps and max(leave, joins.max()) > goal:
            x = segment.fit - max(leave, joins.max()) * segment.shrink
            return SolverResult(operator.spread(support.indices, x), step, converged=False)
        if _join_next(problem, support, segment, joins, above=max(leave, goal)):
            if support.q.size > _MAX_ENTRIES:
                return None
        elif leave > goal:
            support.drop(int(leaves.argmax()))
        else:
            return _finish(problem, support, segment, goal, step)
    return None


def _join_next(
    problem: RecoveryProblem,
    support: _ActiveSet,
    segment: _PathSegment,
    joins: Doubles,
    *,
    above: float,
) -> bool:
    while joins[index := int(joins.argmax())] > above:
        if support.add(index, np.sign(segment.offset[index]), problem.operator.column(index)):
            return True
        joins[index] = 0
    return False


def _finish(
    problem: RecoveryProblem, support: _ActiveSet, segment: _PathSegment, penalty: float, steps: int
) -> SolverResult | None:
    """Return the path's end, once its optimality conditions are seen to hold."""
    x = segment.fit - penalty * segment.shrink
    if penalty == 0 and segment.misfit_norm > problem.noise:  # No x fits y.
        return SolverResult(problem.operator.spread(support.indices, x), steps, converged=False)
    certificate = segment.slope + (segment.offset / penalty if penalty else 0)
    if np.abs(certificate).max() > 1 + _SLACK or support.signs @ x < (1 - _SLACK) * np.abs(x).sum():
        return None
    if penalty == 0:
        # Columns that helped on the way end at zero, up to rounding.
        idle = np.abs(x) * np.linalg.norm(support.r, axis=0) <= problem.tolerance
        for position in np.flatnonzero(idle)[::-1]:
            support.drop(position)
        x = support.solve(problem.y @ support.q)
    return SolverResult(problem.operator.spread(support.indices, x), steps, converged=True)
