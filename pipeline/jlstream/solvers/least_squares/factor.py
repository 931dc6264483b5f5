"""The factorisation of a sketch: it solves the small problem and preconditions the large one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from jlstream.arrays import Doubles
from jlstream.errors import InputError

ROUNDOFF = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class SketchFactors:
    """For the sketch [SA Sb] of a problem."""

    x: Doubles
    """The shortest x with the least |SAx - Sb|, shape (columns, targets)."""
    whitener: Doubles
    """P, shape (columns, rank): SA·P has orthonormal columns, so A·P nearly has."""
    restorer: Doubles
    """R, shape (rank, columns), with SA·P·R = SA."""
    null: Doubles
    """The directions that SA sends to zero, shape (columns, columns - rank)."""
    lengths: Doubles
    """The length of each column of SA; 1 for a column of zeros."""
    condition: float
    """Of SA within its rank, once its columns have length 1."""
    cutoff: float
    """Singular values below this count as zero, once the columns have length 1."""

    @property
    def rank(self) -> int:
        return int(self.whitener.shape[1])


def column_lengths(values: Doubles) -> Doubles:
    """Return the length of each column, with no overflow in the squares."""
    peaks = np.abs(values).max(axis=0, initial=np.finfo(np.float64).tiny)
    return np.asarray(peaks * np.linalg.norm(values / peaks, axis=0))


def factorise(sketch: Doubles, columns: int, rows: int) -> SketchFactors:
    """Factorise the sketch of `rows` rows whose first `columns` columns are A's.

    Columns are scaled to one length first, so that their units do not decide the rank.
    """
    lengths = column_lengths(sketch[:, :columns])
    filled = lengths > 0
    lengths[~filled] = 1
    scaled = np.zeros((max(len(sketch), columns), columns), order="F")
    np.divide(sketch[:, :columns], lengths, out=scaled[: len(sketch)])
    targets = np.zeros((len(scaled), sketch.shape[1] - columns))
    targets[: len(sketch)] = sketch[:, columns:]
    rotated, triangle = _triangularise(scaled, targets)
    left, values, right = linalg.svd(triangle, check_finite=False)
    cutoff = 4 * ROUNDOFF * (columns + math.sqrt(rows)) * float(values[0])
    rank = int(np.count_nonzero(values > cutoff))
    whitener = right[:rank].T / values[:rank] / lengths[:, None]
    # Rounding in a null vector would be magnified wherever its column is short.
    null = np.where(np.abs(right[rank:]) > cutoff, right[rank:], 0).T / lengths[:, None]
    if rank < columns:
        whitener -= _along(null, whitener)  # So that solutions are the shortest ones.
    with np.errstate(over="ignore", invalid="ignore"):
        x = whitener @ (left[:, :rank].T @ rotated)
    if not np.isfinite(x).all():
        raise InputError("the solution overflows float64. Scale b down, or A up.")
    return SketchFactors(
        x=x,
        whitener=whitener,
        restorer=values[:rank, None] * right[:rank] * lengths * filled,
        null=null,
        lengths=lengths,
        condition=float(values[0] / values[rank - 1]) if rank else 1.0,
        cutoff=cutoff,
    )


def _triangularise(matrix: Doubles, targets: Doubles) -> tuple[Doubles, Doubles]:
    """Return Qᵀ·targets and R, for matrix = QR."""
    if not targets.size:
        return np.empty((matrix.shape[1], 0)), np.asarray(np.linalg.qr(matrix, mode="r"))
    rotated, triangle = linalg.qr_multiply(matrix, targets.T, overwrite_a=True)
    return np.asarray(rotated.T, np.float64), np.asarray(triangle, np.float64)


def _along(directions: Doubles, values: Doubles) -> Doubles:
    """Return the part of `values` in the span of `directions`, as an exact blend of them."""
    units = directions / column_lengths(directions)
    return np.asarray(units @ np.linalg.lstsq(units, values)[0])
