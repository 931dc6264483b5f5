"""Sketches of the rows of [A b], in float64."""

import math
from bisect import bisect_left

import numpy as np
from scipy.special import betaincinv

from jlstream.arrays import Doubles, Matrix
from jlstream.errors import InputError
from jlstream.options import Kind
from jlstream.projection import Projection
from jlstream.projection.maps.sparse import SparseMap
from jlstream.solvers.blocks import dense, product, row_blocks, sum_over_stripes
from jlstream.solvers.least_squares.factor import SketchFactors, column_lengths, factorise
from jlstream.solvers.seeds import derive
from jlstream.solvers.validation import AnyMatrix, check_finite

NONZEROS = 4
"""Of the sparse map, for each row. With one, two rows of high leverage that collide lose a rank."""
DELTA = 1e-4
"""The chance that a Gaussian sketch of the planned size misses eps."""

_LEAST_SIZE = 512
"""Below it, repeated collisions give the sparse map heavier tails than a Gaussian one."""
_BLOCK_VALUES = 1 << 24
"""128 MiB of float64. Each block also pays for a pass over the sketch, so blocks are large."""


def size_for(eps: float, columns: int, targets: int = 1) -> int:
    """Return the rows of a sketch that keeps the squared residual within (1+eps)/(1-eps).

    For a Gaussian sketch of k rows and n columns, best/found follows Beta((k-n+1)/2, n/2).
    """

    def suffices(spare: int) -> bool:
        share = betaincinv((spare + 1) / 2, columns / 2, DELTA / targets)
        return bool(share >= (1 - eps) / (1 + eps))

    spare = bisect_left(range(1 << 50), True, key=suffices)
    return max(columns + spare, rough_size(columns))


def nonzeros_for(eps: float | None) -> int:
    """Return the sparse map's entries for each row: one collision can cost 1/nonzeros²."""
    return NONZEROS if eps is None else min(32, max(NONZEROS, math.ceil(1.25 / math.sqrt(eps))))


def rough_size(columns: int) -> int:
    """Return the rows of a sketch that keeps every length within a small factor."""
    return max(4 * columns, _LEAST_SIZE)


def sparse_sketch(
    a: AnyMatrix, b: Doubles, size: int, seed: int, nonzeros: int = NONZEROS
) -> Doubles:
    """Return S·[A b] for the sparse map S."""
    source = SparseMap(1, size, seed, min(nonzeros, size))
    rows, columns = a.shape

    def of_stripe(stripe: slice) -> Doubles:
        sums = np.zeros((size, columns + b.shape[1]))
        for block in row_blocks(stripe, a.size // rows + 4 * nonzeros, _BLOCK_VALUES):
            signs = source.signs(block.start, block.stop).astype(np.float64)
            sums[:, :columns] += product(signs, a[block])
            sums[:, columns:] += product(signs, b[block])
        return sums

    with np.errstate(over="ignore", invalid="ignore"):
        sketch = sum_over_stripes(a, of_stripe)
    if not np.isfinite(sketch).all():  # Every entry reaches the sketch, so this checks them all.
        check_finite("A", a)
        raise InputError("sums of the rows overflow float64. Scale the values down.")
    sketch /= math.sqrt(source.nonzeros)
    return sketch


def rough_factor(a: AnyMatrix, b: Doubles, size: int, seed: int) -> SketchFactors:
    """Factorise a sparse sketch of `size` rows, or [A b] itself where that is no taller."""
    rows, columns = a.shape
    if size < rows:
        return factorise(sparse_sketch(a, b, size, derive(seed, "rough")), columns, rows)
    return factorise(unsketched(a, b), columns, rows)


def unsketched(a: AnyMatrix, b: Doubles) -> Doubles:
    check_finite("A", a)
    return np.hstack([dense(a), b])


def mapped_sketch(a: AnyMatrix, b: Doubles, size: int, seed: int, kind: Kind) -> Doubles:
    """Return S·[A b] for a map that computes in float32.

    Its rounding would swamp A's small singular values and a small residual. So it is applied to
    a nearly orthonormal basis of A's range and to unit residuals, where rounding is a ten
    millionth of every direction, and the change of basis is undone in float64.
    """
    rows, columns = a.shape
    rough = rough_factor(a, b, rough_size(columns), seed)
    projection = Projection(kind, input_dim=rows, dim=size, seed=seed)
    residuals = b - a @ rough.x
    lengths = column_lengths(residuals)
    residuals /= np.where(lengths > 0, lengths, 1)
    step = max(1, 4 * _BLOCK_VALUES // rows)
    parts = [np.empty((0, size), np.float32)]
    for start in range(0, rough.rank, step):
        parts.append(projection(_transposed_product(a, rough.whitener[:, start : start + step])))
    sketch = np.vstack(parts).T @ rough.restorer
    return np.hstack([sketch, sketch @ rough.x + projection(residuals.T).T * lengths])


def _transposed_product(a: AnyMatrix, right: Doubles) -> Matrix:
    transposed = np.empty((right.shape[1], a.shape[0]), np.float32)
    for block in row_blocks(slice(0, a.shape[0]), right.shape[1], 1 << 18):
        transposed[:, block] = product(a[block], right).T
    return transposed


def sampled_sketch(a: AnyMatrix, b: Doubles, size: int, seed: int, weights: Doubles) -> Doubles:
    """Return `size` rows drawn in proportion to `weights`, scaled so that E|Sy|² = |y|².

    The draw is systematic, over the rows in random order: one that is due a whole draw gets it.
    """
    random = np.random.default_rng(derive(seed, "rows"))
    order = random.permutation(len(weights))
    due = weights * (size / weights.sum())
    marks = np.searchsorted(np.cumsum(due[order]), random.random() + np.arange(size), "right")
    drawn = np.sort(order[np.minimum(marks, len(order) - 1)])
    return np.asarray(np.hstack([dense(a[drawn]), b[drawn]]) / np.sqrt(due[drawn])[:, None])
