"""Choose pairs of vectors, and measure what a map does to their distances.

Pairs are chosen from the originals alone, so each follows the map's law. The map is applied to a
pair's difference, so a ratio shows the map alone, without float32 rounding or the index's codes.
"""

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Matrix, Vector
from jlstream.projection import Projection, project_unchecked

Pairs = NDArray[np.int64]
"""Shape (count, 2): places in a matrix, or row numbers."""

_BLOCK_VALUES = 1 << 16
_FEW_PRODUCTS = 1 << 16
_SAFE_SQUARES = 1e-20, 1e20
"""Between these squared lengths, float32 neither overflows nor loses digits to underflow."""
_SAME_DIRECTION = 2.0**-42
"""Unit vectors at this squared distance differ only by rounding."""


def unit_rows(vectors: Matrix) -> Matrix:
    """Return the vectors scaled to length 1. Zero stays zero."""
    squares = _squares(vectors)
    if _are_safe(squares):
        scaled: Matrix = np.divide(vectors, np.sqrt(squares)[:, None])
        return scaled
    return _scaled(vectors.astype(np.float64))


def random_pairs(count: int, most: int, random: np.random.Generator) -> Pairs:
    """Return up to `most` different pairs among `count` vectors, all equally likely."""
    possible = count * (count - 1) // 2
    numbers = random.choice(possible, min(most, possible), replace=False)
    later = ((1 + np.sqrt(1 + 8 * numbers)) // 2).astype(np.int64)
    return np.column_stack([numbers - later * (later - 1) // 2, later])


def near_pairs(vectors: Matrix, most: int, random: np.random.Generator) -> Pairs:
    """Pair up to `most` of the vectors each with its nearest neighbour that is no duplicate."""
    distinct = np.array(list({hash(row.tobytes()): at for at, row in enumerate(vectors)}.values()))
    if len(distinct) < 2:
        return np.empty((0, 2), np.int64)
    points = centred(vectors[distinct])
    anchors = random.permutation(len(points))[:most]
    # Expanding the square loses digits, which can only make a pair less near than it might be.
    costs = _squares(points) / 2 - _products(points[anchors], points)
    costs[np.arange(len(anchors)), anchors] = np.inf
    pairs = np.column_stack([anchors, costs.argmin(axis=1)])
    return np.unique(np.sort(distinct[pairs], axis=1), axis=0)


def centred(vectors: Matrix) -> Matrix:
    """Scale and centre in place, so that products neither overflow nor drown in an offset."""
    _, exponent = np.frexp(max(vectors.max(), -vectors.min()))
    if abs(exponent) > 20:
        np.ldexp(vectors, -exponent, out=vectors)
    vectors -= vectors[0].copy()  # Far from the origin, a mean in float32 would miss the data.
    vectors -= vectors.mean(axis=0)
    return vectors


def squared_ratios(projection: Projection, vectors: Matrix, pairs: Pairs, *, unit: bool) -> Doubles:
    """Return |Ax - Ay|² / |x - y|² for each pair, or NaN for duplicates, which have no ratio.

    The map is applied to x - y. The ratio is then the map's own, untouched by rounding, however
    far from the origin the data lies. `unit` says that the vectors come from `unit_rows`.
    """
    ratios = np.full(len(pairs), np.nan)
    step = max(1, _BLOCK_VALUES // projection.input_dim)
    for start in range(0, len(pairs), step):
        block = slice(start, start + step)
        gaps, before = differences(vectors, pairs[block], unit=unit)
        np.divide(
            _squares(project_unchecked(projection, gaps)),
            before,
            out=ratios[block],
            where=before > 0,
        )
    return ratios


def differences(vectors: Matrix, pairs: Pairs, *, unit: bool) -> tuple[Matrix, Vector]:
    """Return x - y for each pair, rescaled where float32 needs it, and its squared length."""
    gaps = vectors[pairs[:, 0]]
    with np.errstate(over="ignore"):
        gaps -= vectors[pairs[:, 1]]
    squares = _squares(gaps)
    if unit:
        squares[squares <= _SAME_DIRECTION] = 0
    elif not _are_safe(squares):
        gaps = _scaled(np.subtract(vectors[pairs[:, 0]], vectors[pairs[:, 1]], dtype=np.float64))
        squares = _squares(gaps)
    return gaps, squares


def _products(left: Matrix, right: Matrix) -> Matrix:
    """Return left @ right.T, for a monitor's sample on this thread alone.

    A matrix product wakes BLAS's threads, which then spin for a tenth of a second.
    """
    if len(left) * len(right) > _FEW_PRODUCTS:
        return left @ right.T
    products: Matrix = np.vecdot(left[:, None], right)
    return products


def _squares(vectors: Matrix) -> Vector:
    with np.errstate(over="ignore"):
        squares: Vector = np.vecdot(vectors, vectors)
    return squares


def _are_safe(squares: Vector) -> bool:
    least, most = _SAFE_SQUARES
    return bool(((least < squares) & (squares < most)).all())


def _scaled(wide: Doubles) -> Matrix:
    lengths = np.sqrt(np.vecdot(wide, wide))
    wide /= np.where(lengths > 0, lengths, 1)[:, None]
    return wide.astype(np.float32)
