"""From a sketched solution to LAPACK's accuracy.

Conjugate gradients on the whitened normal equations take the steps that LSQR would, and serve all
right-hand sides in one pass over A. One run from the sketched solution is accurate in x; a second,
on a fresh residual, makes it backward stable (Epperly, Meier and Nakatsukasa, 2024).
"""

import numpy as np

from jlstream.arrays import Doubles
from jlstream.solvers.blocks import row_blocks, sum_over_stripes
from jlstream.solvers.least_squares.factor import ROUNDOFF, SketchFactors, column_lengths
from jlstream.solvers.validation import AnyMatrix

MAX_STEPS = 300  # A guard: in theory, a sketch of four rows a column halves the error each step.
_CACHED_VALUES = 1 << 18  # 2 MiB of A, which is to stay in cache between its two uses.


def refine(a: AnyMatrix, b: Doubles, factor: SketchFactors) -> tuple[Doubles, int, bool]:
    """Return the solution, the steps taken, and whether they sufficed."""
    units = column_lengths(b)
    units[units == 0] = 1
    b, x = b / units, factor.x / units
    steps = 0
    # The first run cannot get below the rounding of Aᵀr, which the whitener magnifies.
    for magnification in (min(factor.condition / 25 + 1, ROUNDOFF**-0.5), 1):
        gradient, misfit = _gradient(a, x, b)
        size = np.linalg.norm(factor.lengths[:, None] * x, axis=0)
        goal = ROUNDOFF * (size + magnification * misfit)
        change, taken, converged = _descend(a, factor.whitener, gradient, goal, MAX_STEPS - steps)
        x, steps = x + change, steps + taken
    return x * units, steps, converged


def _descend(
    a: AnyMatrix, whitener: Doubles, gradient: Doubles, goal: Doubles, most: int
) -> tuple[Doubles, int, bool]:
    """Solve AᵀA·change = gradient, until each whitened column of what is left is below `goal`."""
    left = whitener.T @ gradient
    direction, change = left.copy(), np.zeros_like(left)
    squares = np.square(left).sum(axis=0)
    steps = 0
    while (open_ := squares > goal**2).any() and steps < most:
        heading = direction[:, open_]
        pull, lengths = _gradient(a, whitener @ heading, None)
        stride = squares[open_] / lengths**2
        change[:, open_] += stride * heading
        left[:, open_] += stride * (whitener.T @ pull)
        smaller = np.square(left[:, open_]).sum(axis=0)
        direction[:, open_] = left[:, open_] + smaller / squares[open_] * heading
        squares[open_] = smaller
        steps += 1
    return whitener @ change, steps, bool((squares <= goal**2).all())


def _gradient(a: AnyMatrix, x: Doubles, b: Doubles | None) -> tuple[Doubles, Doubles]:
    """Return Aᵀr and the lengths of r = b - Ax, using each block of A twice while it is cached."""
    negated = -x

    def of_block(part: AnyMatrix, rows: slice) -> Doubles:
        # Unlike @, dot releases the GIL when its result is short.
        residual = np.asarray(part.dot(negated))
        if b is not None:
            residual += b[rows]
        pull = np.asarray(part.T.dot(residual))
        return np.vstack([pull, np.einsum("ij,ij->j", residual, residual)])

    def of_stripe(stripe: slice) -> Doubles:
        blocks = row_blocks(stripe, a.shape[1], _CACHED_VALUES)
        return np.asarray(sum(of_block(a[block], block) for block in blocks))

    # Slicing a sparse matrix would copy it.
    sums = sum_over_stripes(a, of_stripe) if isinstance(a, np.ndarray) else of_block(a, slice(None))
    return sums[:-1], np.sqrt(sums[-1])
