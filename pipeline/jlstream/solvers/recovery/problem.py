"""What the recovery algorithms take and give."""

from dataclasses import dataclass

from jlstream.arrays import Doubles
from jlstream.solvers.recovery.operators import MeasurementOperator


@dataclass(frozen=True)
class RecoveryProblem:
    """Least |x|₁ with |Ax - y| ≤ noise; or, with a penalty, least ½|Ax - y|² + penalty·|x|₁.

    `y` has length 1, so that `tolerance` is both relative and absolute.
    """

    operator: MeasurementOperator
    y: Doubles
    noise: float
    penalty: float
    tolerance: float
    max_steps: int


@dataclass(frozen=True)
class SolverResult:
    """Where an algorithm stopped."""

    x: Doubles
    steps: int
    converged: bool
