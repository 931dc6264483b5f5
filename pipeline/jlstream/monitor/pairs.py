"""Choose pairs of vectors, and measure what a map does to their distances.

Pairs are chosen from the originals alone, never from projections, so each follows the map's law.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Mask, Matrix, Rows
from jlstream.projection import Projection

Pairs = NDArray[np.int64]
"""Shape (count, 2): places in a matrix, or row numbers."""

_BLOCK_VALUES = 1 << 16
_SAME_DIRECTION = 2.0**-22
"""Unit vectors this close differ only by the rounding of their float32 originals."""


class Measured(NamedTuple):
    """Pairs of distinct vectors, and |Ax - Ay|² / |x - y|² for each."""

    pairs: Pairs
    ratios: Doubles

    def part(self, which: slice | Mask) -> "Measured":
        """Return some of the pairs."""
        return Measured(self.pairs[which], self.ratios[which])

    def joined(self, later: "Measured") -> "Measured":
        """Return these pairs followed by `later`."""
        return Measured(*(np.concatenate(both) for both in zip(self, later, strict=True)))

    def numbered(self, rows: Rows) -> "Measured":
        """Name each vector by its row number, not its place."""
        return self._replace(pairs=rows[self.pairs])


def random_pairs(count: int, most: int, random: np.random.Generator) -> Pairs:
    """Return up to `most` different pairs among `count` vectors, all equally likely."""
    possible = count * (count - 1) // 2
    numbers = random.choice(possible, min(most, possible), replace=False)
    later = ((1 + np.sqrt(1 + 8 * numbers)) // 2).astype(np.int64)
    return np.column_stack([numbers - later * (later - 1) // 2, later])


def near_pairs(vectors: Matrix, most: int, random: np.random.Generator, *, unit: bool) -> Pairs:
    """Pair up to `most` of the vectors each with its nearest neighbour that is no duplicate."""
    distinct = np.array(list({hash(row.tobytes()): at for at, row in enumerate(vectors)}.values()))
    if len(distinct) < 2:
        return np.empty((0, 2), np.int64)
    points = _tamed(vectors[distinct], unit=unit)
    anchors = random.permutation(len(points))[:most]
    # Expanding the square loses digits, which can only make a pair less near than it might be.
    costs = np.einsum("ij,ij->i", points, points) / 2 - points[anchors] @ points.T
    costs[np.arange(len(anchors)), anchors] = np.inf
    pairs = np.column_stack([anchors, costs.argmin(axis=1)])
    return np.unique(np.sort(distinct[pairs], axis=1), axis=0)


def measure(projection: Projection, vectors: Matrix, pairs: Pairs, *, unit: bool) -> Measured:
    """Return the ratio of each pair. Duplicates have none, and are left out.

    The map is applied to x - y, scaled to length 1. The ratio is then the map's own, untouched
    by rounding, however far from the origin the data lies.
    """
    ratios = np.full(len(pairs), np.nan)
    step = max(1, _BLOCK_VALUES // projection.input_dim)
    for start in range(0, len(pairs), step):
        block = pairs[start : start + step]
        differences = _widened(vectors[block[:, 0]], unit=unit)
        differences -= _widened(vectors[block[:, 1]], unit=unit)
        lengths = _lengths(differences)
        distinct = lengths > (_SAME_DIRECTION if unit else 0)
        differences *= 1 / np.where(distinct, lengths, 1)[:, None]
        after = projection._apply(differences.astype(np.float32)).astype(np.float64)
        ratios[start : start + step] = np.where(distinct, _lengths(after) ** 2, np.nan)
    kept = ~np.isnan(ratios)
    return Measured(pairs[kept], ratios[kept])


def _lengths(vectors: Doubles) -> Doubles:
    lengths: Doubles = np.sqrt(np.vecdot(vectors, vectors))
    return lengths


def _widened(vectors: Matrix, *, unit: bool) -> Doubles:
    wide = vectors.astype(np.float64)
    if unit:
        lengths = _lengths(wide)
        wide *= 1 / np.where(lengths > 0, lengths, 1)[:, None]
    return wide


def _tamed(points: Matrix, *, unit: bool) -> Matrix:
    """Scale and centre in place, so that products neither overflow nor drown in an offset."""
    tiny = np.finfo(np.float32).smallest_subnormal
    peaks = np.maximum(points.max(axis=1), -points.min(axis=1)).clip(min=tiny)
    points /= peaks[:, None] if unit else peaks.max()
    if unit:
        points /= np.sqrt(np.vecdot(points, points)).clip(min=1)[:, None]
    points -= points.mean(axis=0)
    return points
