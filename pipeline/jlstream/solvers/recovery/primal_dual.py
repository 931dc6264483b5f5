"""Basis pursuit and Lasso in the memory of a few vectors, for supports of any size.

The iteration is Chambolle and Pock's, reflected, anchored after Halpern, and restarted as in
Lu and Yang's solver for linear programs. It stops on the duality gap.
"""

import math
from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Doubles
from jlstream.solvers.recovery.problem import RecoveryProblem, SolverResult

_GAP = 100
"""The relative duality gap and dual infeasibility allowed, in tolerances."""
_CHECK_EVERY = 10
"""Steps between checks of the gap, each of which costs several passes over x."""


@dataclass(frozen=True)
class _PrimalDualPoint:
    """A primal x and a dual v, with Ax and Aᵀv, which saves applying the map to their blends."""

    x: Doubles
    v: Doubles
    image: Doubles
    back: Doubles

    def parts(self) -> tuple[Doubles, ...]:
        return self.x, self.v, self.image, self.back


def iterate(problem: RecoveryProblem) -> SolverResult:
    """Solve `problem` through the map and its adjoint alone."""
    operator = problem.operator
    x, v = np.zeros(operator.input_dim), np.zeros(operator.dim)
    anchor = point = ahead = _PrimalDualPoint(x, v, v, x)
    stride = 0.95 / operator.norm  # It converges below 1 / |A|, and `norm` errs on the low side.
    balance = math.sqrt(operator.input_dim)  # The dual's size over the primal's.
    age, first_move = 0, math.inf
    for step in range(1, problem.max_steps + 1):
        ahead = _advance(problem, point, stride / balance, stride * balance)
        if step % _CHECK_EVERY == 0 and _solved(problem, ahead):
            return SolverResult(ahead.x, step, converged=True)
        primal, dual = _distances(point, ahead)
        move = math.hypot(primal * balance, dual)
        if age == 0:
            first_move = move
        age += 1
        if age >= _CHECK_EVERY and (move <= 0.2 * first_move or age >= 0.36 * step):
            primal, dual = _distances(anchor, ahead)
            if primal > 0 and dual > 0:
                balance = math.sqrt(balance * dual / primal)
            anchor, point, age = ahead, ahead, 0
        else:
            blends = zip(ahead.parts(), point.parts(), anchor.parts(), strict=True)
            point = _PrimalDualPoint(
                *((age * (2 * new - old) + home) / (age + 1) for new, old, home in blends)
            )
    return SolverResult(ahead.x, problem.max_steps, _solved(problem, ahead))


def _advance(
    problem: RecoveryProblem, point: _PrimalDualPoint, primal_step: float, dual_step: float
) -> _PrimalDualPoint:
    x = point.x + primal_step * point.back
    x -= np.clip(x, -primal_step, primal_step)
    image = problem.operator.forward(x)
    v = point.v + dual_step * (problem.y - 2 * image + point.image)
    if length := float(np.linalg.norm(v)):
        v *= max(0, 1 - dual_step * problem.noise / length) / (1 + dual_step * problem.penalty)
    return _PrimalDualPoint(x, v, image, problem.operator.adjoint(v))


def _distances(one: _PrimalDualPoint, other: _PrimalDualPoint) -> tuple[float, float]:
    return float(np.linalg.norm(one.x - other.x)), float(np.linalg.norm(one.v - other.v))


def _solved(problem: RecoveryProblem, point: _PrimalDualPoint) -> bool:
    """Say whether x and v are both feasible, and their costs agree."""
    misfit = float(np.linalg.norm(point.image - problem.y))
    cost = float(np.abs(point.x).sum())
    if problem.penalty:
        cost += misfit**2 / (2 * problem.penalty)
    elif misfit > problem.noise + problem.tolerance:
        return False
    v, allowed = point.v, _GAP * problem.tolerance
    overshoot = np.maximum(np.abs(point.back) - 1, 0)
    bound = problem.y @ v - problem.noise * np.linalg.norm(v) - problem.penalty * (v @ v) / 2
    return bool(np.mean(overshoot**2) <= allowed**2 and abs(cost - bound) <= allowed * cost)
