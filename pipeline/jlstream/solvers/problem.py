"""What the recovery algorithms take and give."""

from dataclasses import dataclass

from jlstream.arrays import Doubles
from jlstream.solvers.operators import Operator


@dataclass(frozen=True)
class Problem:
    """Least |x|₁ with |Ax - y| ≤ noise; or, with a penalty, least ½|Ax - y|² + penalty·|x|₁.

    `y` has length 1, so that `tolerance` is both relative and absolute.
    """

    operator: Operator
    y: Doubles
    noise: float
    penalty: float
    tolerance: float
    max_steps: int


@dataclass(frozen=True)
class Attempt:
    """Where an algorithm stopped."""

    x: Doubles
    steps: int
    converged: bool
