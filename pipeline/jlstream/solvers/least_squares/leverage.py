"""Leverage scores: how much of A's range each row holds."""

import math
from typing import Any

import numpy as np

from jlstream.arrays import Doubles
from jlstream.pickling import public_in
from jlstream.projection import Projection, plan
from jlstream.projection.planner import MIN_EPS
from jlstream.projection.validation import share
from jlstream.solvers.blocks import product, row_blocks
from jlstream.solvers.least_squares.factor import SketchFactors, column_lengths
from jlstream.solvers.least_squares.sketches import rough_factor, rough_size
from jlstream.solvers.seeds import derive, seed_or_fresh
from jlstream.solvers.validation import AnyMatrix, as_matrix, check_tall

_DELTA = 0.01  # The "99 runs of 100" that `leverage_scores` promises.
_SAMPLING_WIDTH = 32  # Scores then err by about √(2/32), a quarter, which sampling tolerates.


@public_in("jlstream.solvers")
def leverage_scores(A: Any, eps: float = 0.5, seed: int | None = None) -> Doubles:
    """Estimate the squared row lengths of an orthonormal basis of A's range.

    This is the method of Drineas, Magdon-Ismail, Mahoney and Woodruff (2012). The sketch is sized
    by the Gaussian law, so that all scores are within a factor 1±eps in 99 runs of 100.

    Args:
        A: Dense or sparse, shape (rows, columns), with rows ≥ columns.

    Returns:
        Shape (rows,). Each score is from 0 to 1, and their sum is near A's rank.
    """
    matrix = as_matrix("A", A)
    check_tall(matrix)
    eps = share("eps", eps)
    seed = seed_or_fresh(seed)
    rows, columns = matrix.shape
    # Each of the two sketches gets a share of eps, and the first one's errs by its reciprocal.
    width = plan(max(eps / (2 + eps), MIN_EPS), _DELTA / (2 * rows), "gaussian").dim
    factor = rough_factor(matrix, np.empty((rows, 0)), rough_size(columns) + width, seed)
    return np.minimum(_scores(matrix, factor, width, seed), 1)


def sampling_weights(a: AnyMatrix, b: Doubles, seed: int) -> Doubles:
    """Return each row's share of the leverage, plus its shares of the residuals and of the rows.

    Leverage alone would now and then draw an outlier of b and give it an enormous weight.
    """
    factor = rough_factor(a, b, rough_size(a.shape[1]), seed)
    residuals = b - a @ factor.x
    lengths = column_lengths(residuals)
    misfit = np.square(residuals / np.where(lengths > 0, lengths, 1)).mean(axis=1)
    leverage = _scores(a, factor, _SAMPLING_WIDTH, seed) / max(1, factor.rank)
    return np.asarray(leverage + (misfit + 1 / len(b)) / 4)


def sampling_size(planned: int, columns: int) -> int:
    """Return how many rows to sample, where a map would need `planned`."""
    return 2 * planned + math.ceil(4 * columns * math.log(columns))


def _scores(a: AnyMatrix, factor: SketchFactors, width: int, seed: int) -> Doubles:
    """Return the squared row lengths of A·P, through a map to `width` values if that is fewer."""
    right = factor.whitener
    if factor.rank > width:
        narrow = Projection(
            "gaussian", input_dim=factor.rank, dim=width, seed=derive(seed, "scores")
        )
        right = right @ narrow(np.eye(factor.rank))
    scores = np.empty(a.shape[0])
    for block in row_blocks(slice(0, a.shape[0]), a.shape[1], 1 << 20):
        whitened = product(a[block], right)
        scores[block] = np.einsum("ij,ij->i", whitened, whitened)
    return scores * (factor.rank / scores.sum()) if factor.rank else scores
