"""Least squares on a tall matrix, through a sketch of its rows."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from jlstream.arrays import Doubles
from jlstream.options import Kind, check_choice
from jlstream.pickling import public_in
from jlstream.projection.validation import share
from jlstream.solvers.blocks import product
from jlstream.solvers.least_squares import sketches
from jlstream.solvers.least_squares.factor import SketchFactors, column_lengths, factorise
from jlstream.solvers.least_squares.leverage import sampling_size, sampling_weights
from jlstream.solvers.least_squares.refinement import refine
from jlstream.solvers.seeds import seed_or_fresh
from jlstream.solvers.validation import (
    AnyMatrix,
    as_matrix,
    as_targets,
    check_count,
    check_finite,
    check_tall,
)

Sampling = Literal["uniform", "leverage"]


@public_in("jlstream.solvers")
@dataclass(frozen=True)
class Fit:
    """A least-squares solution."""

    x: Doubles
    """Shape (columns,), or (columns, targets) for many right-hand sides."""
    residual: float | Doubles
    """|Ax - b|, for each right-hand side. A `StreamingSketch` can only estimate it."""
    rank: int
    """Of A, once its columns have one length."""
    sketch_size: int
    """The rows of the sketch. A matrix that is no taller than its sketch is solved as it is."""
    steps: int
    """The passes over A that refined the sketched solution."""
    converged: bool
    """False if the sketch lost some of A's rank, or the steps ran out."""


@public_in("jlstream.solvers")
def lstsq(
    A: Any,
    b: ArrayLike,
    eps: float | None = None,
    seed: int | None = None,
    *,
    kind: Kind | Sampling = "sparse",
    sketch_size: int | None = None,
) -> Fit:
    """Minimise |Ax - b|. Where A is rank-deficient, return the shortest such x.

    Args:
        A: Dense or SciPy sparse, shape (rows, columns), with rows ≥ columns.
        b: Shape (rows,) or (rows, targets).
        eps: None to precondition with the sketch and iterate to LAPACK's accuracy. Else solve
            the sketch alone, for a squared residual within (1+eps)/(1-eps) of the least.
        seed: Fixes the sketch. By default it comes from the operating system.
        kind: "sparse" adds each row, with random signs, to a few rows of the sketch, in one pass
            over the non-zeros. Other kinds of `Projection` cost more, and the dense ones far more.
            "leverage" draws actual rows, by their leverage and their residual. "uniform" draws
            them evenly: if a row stands out, it misses eps by any factor and may not say so.
        sketch_size: The rows of the sketch, in place of the number planned.

    Raises:
        ValueError: For mismatched shapes, NaN, infinity, complex numbers, fewer rows than columns,
            or an x beyond float64, in which all work is done.
    """
    a = as_matrix("A", A)
    rows, columns = a.shape
    given = as_targets(b, rows)
    check_tall(a)
    eps = None if eps is None else share("eps", eps)
    check_choice("kind", kind or "", get_args(Kind) + get_args(Sampling))
    check_count("sketch_size", sketch_size, least=columns)
    targets = given.reshape(rows, -1)
    size = min(rows, sketch_size or _planned_size(a, targets.shape[1], eps, kind))
    factor = factorise(_sketch(a, targets, size, seed_or_fresh(seed), kind, eps), columns, rows)
    x, steps, converged = refine(a, targets, factor) if eps is None else (factor.x, 0, True)
    warning = None if converged else f"lstsq did not converge in {steps} steps"
    if _lost_rank(a, factor):
        warning = f"the {kind} sketch of {size} rows has rank {factor.rank}, less than A has"
    if warning:
        mend = "Use the default kind and sketch_size."
        warnings.warn(f"{warning}. {mend}", RuntimeWarning, stacklevel=2)
    residual = column_lengths(a @ x - targets)
    if given.ndim == 1:
        return Fit(x[:, 0], float(residual[0]), factor.rank, size, steps, warning is None)
    return Fit(x, residual, factor.rank, size, steps, warning is None)


def _planned_size(a: AnyMatrix, targets: int, eps: float | None, kind: Kind | Sampling) -> int:
    columns = a.shape[1]
    if eps is None:
        # A taller sketch saves passes over A, until its own factorisation costs as much.
        size = max(sketches.rough_size(columns), min(20 * columns, 10 * a.size // columns**2))
    else:
        size = sketches.size_for(eps, columns, targets)
    return sampling_size(size, columns) if kind in get_args(Sampling) else size


def _sketch(
    a: AnyMatrix, b: Doubles, size: int, seed: int, kind: Kind | Sampling, eps: float | None
) -> Doubles:
    if size == len(b):
        return sketches.unsketched(a, b)
    if kind == "sparse":
        return sketches.sparse_sketch(a, b, size, seed, sketches.nonzeros_for(eps))
    if kind == "leverage":
        return sketches.sampled_sketch(a, b, size, seed, sampling_weights(a, b, seed))
    if kind == "uniform":
        check_finite("A", a)
        return sketches.sampled_sketch(a, b, size, seed, np.ones(len(b)))
    return sketches.mapped_sketch(a, b, size, seed, kind)


def _lost_rank(a: AnyMatrix, factor: SketchFactors) -> bool:
    """Say whether A keeps a direction that its sketch sends to zero."""
    if not factor.null.size:
        return False
    blend = np.random.default_rng(0).standard_normal((factor.null.shape[1], 1))
    moved = column_lengths(product(a, factor.null @ blend))[0]
    return bool(moved > 100 * factor.cutoff * np.linalg.norm(blend))
