"""Check a map on all pairs of a fixed set of points, and draw again until it holds."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.progress import Progress
from jlstream.projection import bits
from jlstream.projection.blocks import spans
from jlstream.projection.projection import Projection

BLOCK_ROWS = 1024  # A million pairs a block, so each array of ratios takes 8 MiB.
BLOCK_VALUES = 1 << 22  # Wide rows come fewer at a time: 32 MiB of float64 a side.

# A squared distance below this share of the squared lengths has lost too many digits in
# |x|² + |y|² - 2x·y, and is taken again by subtraction.
CANCELLED = 1e-7


@dataclass(frozen=True)
class PairRatio:
    """Two rows, and their squared distance after the map over that before it."""

    first: int
    second: int
    ratio: float


@dataclass(frozen=True)
class VerificationResult:
    """How a map did on all `pairs` of distinct points. With none, there is no `worst`."""

    projection: Projection
    pairs: int
    outside: int
    worst: PairRatio | None
    tries: int

    @property
    def holds(self) -> bool:
        """Whether every ratio lies within 1±eps."""
        return self.outside == 0


def verify(
    vectors: Matrix,
    projection: Projection,
    eps: float,
    *,
    tries: int = 1,
    progress: Progress = lambda done, total: None,
) -> VerificationResult:
    """Check `projection`, then up to `tries` - 1 others whose seeds follow from its own.

    Return the verdict on the first map that holds, or else on the last.
    """
    rows = distinct_rows(vectors)
    first_seed = projection.seed
    for attempt in range(1, tries):
        verdict = _check(vectors, rows, projection, eps, attempt, progress, give_up=True)
        if verdict.holds:
            return verdict
        projection = Projection(
            projection.kind,
            input_dim=projection.input_dim,
            dim=projection.dim,
            seed=int(bits.words(first_seed, bits.PhiloxStream.REDRAWS, 1, attempt)[0]) >> 1,
            nonzeros=projection.nonzeros,
        )
    return _check(vectors, rows, projection, eps, tries, progress, give_up=False)


def distinct_rows(vectors: Matrix) -> Rows:
    """Return the first row that holds each vector. Duplicates have no ratio, and add no pair."""
    first: dict[bytes, int] = {}
    for row, vector in enumerate(vectors):
        first.setdefault(hashlib.sha256((vector + 0).tobytes()).digest(), row)  # -0 + 0 is 0.
    return np.fromiter(first.values(), np.int64, len(first))


def _check(
    vectors: Matrix,
    rows: Rows,
    projection: Projection,
    eps: float,
    tries: int,
    progress: Progress,
    give_up: bool,
) -> VerificationResult:
    """Go through the pairs; with `give_up`, only until one fails."""
    projected = projection(vectors)
    pairs, outside, worst = 0, 0, None
    for left, right in _blocks(rows, vectors.shape[1]):
        diagonal = left[0] == right[0]
        ratios = _squared_distances(projected, left, right)
        before = _squared_distances(vectors, left, right)
        if diagonal:  # Each pair is there twice, and each row with itself.
            repeated = np.tri(len(left), dtype=bool)
            ratios[repeated] = before[repeated] = 1
        ratios /= before
        errors = np.abs(ratios - 1)
        count = math.comb(len(left), 2) if diagonal else errors.size
        first, second = divmod(int(errors.argmax()), len(right))
        if diagonal and first >= second:  # Every ratio is exactly 1.
            first, second = 0, 1
        if count and (worst is None or errors[first, second] > abs(worst.ratio - 1)):
            worst = PairRatio(int(left[first]), int(right[second]), float(ratios[first, second]))
        pairs += count
        outside += int(np.count_nonzero(errors > eps))
        progress(pairs, math.comb(len(rows), 2))
        if outside and give_up:
            break
    return VerificationResult(projection, pairs, outside, worst, tries)


def _blocks(rows: Rows, width: int) -> Iterator[tuple[Rows, Rows]]:
    size = max(2, min(BLOCK_ROWS, BLOCK_VALUES // width))
    for left in range(0, len(rows), size):
        for right in range(left, len(rows), size):
            yield rows[left : left + size], rows[right : right + size]


def _squared_distances(vectors: Matrix, left_rows: Rows, right_rows: Rows) -> Doubles:
    """Return the squared distance from each left row to each right row, to about seven digits."""
    left, right = vectors[left_rows].astype(np.float64), vectors[right_rows].astype(np.float64)
    centre = left.mean(axis=0)
    left -= centre
    right -= centre
    lengths = np.vecdot(left, left)[:, None] + np.vecdot(right, right)
    distances: Doubles = (-2 * left) @ right.T
    distances += lengths
    firsts, seconds = np.nonzero(distances <= CANCELLED * lengths)
    for span in spans(len(firsts), vectors.shape[1]):
        first, second = firsts[span], seconds[span]
        difference = vectors[left_rows[first]].astype(np.float64) - vectors[right_rows[second]]
        distances[first, second] = np.vecdot(difference, difference)
    return distances
