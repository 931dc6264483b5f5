"""The C kernel in NumPy: the same operations in the same order, and so the same bits.

It serves where there is no compiler, and is the kernel's test oracle.
"""

import math

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Vector
from jlstream.projection import bits
from jlstream.projection.base import spans
from jlstream.projection.bits import Bytes, Indices, Words

_quietly = np.errstate(over="ignore", invalid="ignore")  # As in C: callers check the result.


def _butterflies(block: Matrix) -> None:
    """Apply the unscaled Walsh-Hadamard transform down each column, nearest pairs first."""
    length, count = block.shape
    for stage in range(length.bit_length() - 1):
        pairs = block.reshape(-1, 2, count << stage)
        difference = pairs[:, 0] - pairs[:, 1]
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] = difference


def _fold(columns: Matrix) -> None:
    """Mix the first half of each column with the last."""
    half = len(columns) // 2
    first, last = columns[:half], columns[-half:]
    scale = np.float32(math.sqrt(0.5))
    first[:], last[:] = (first + last) * scale, (first - last) * scale


def _steps(input_dim: int, signs: Bytes) -> list[tuple[slice, Matrix, bool]]:
    """Return each transform's window, its scaled signs, and whether a fold comes before it."""
    length = 1 << input_dim.bit_length() - 1
    factors = bits.signs(signs, length)[:, :, None] * np.float32(math.sqrt(1 / length))
    windows = (slice(length), slice(input_dim - length, input_dim))
    return [
        (windows[step % 2], factor, length < input_dim and step > 0 and step % 2 == 0)
        for step, factor in enumerate(factors)
    ]


@_quietly
def hadamard(vectors: Matrix, out: Matrix, signs: Bytes, picks: Indices) -> None:
    """Mix each vector, with one transform for each row of `signs`, and keep its `picks`."""
    input_dim = vectors.shape[1]
    steps = _steps(input_dim, signs)
    for span in spans(len(out), input_dim):
        columns = vectors[span].T.copy()
        for window, factor, folds in steps:
            if folds:
                _fold(columns)
            columns[window] *= factor
            _butterflies(columns[window])
        out[span] = columns[picks].T * np.float32(math.sqrt(input_dim / len(picks)))


@_quietly
def hadamard_adjoint(projected: Matrix, out: Matrix, signs: Bytes, picks: Indices) -> None:
    """Apply the transpose of `hadamard`."""
    input_dim = out.shape[1]
    steps = _steps(input_dim, signs)
    for span in spans(len(out), input_dim):
        columns = np.zeros((input_dim, span.stop - span.start), np.float32)
        columns[picks] = projected[span].T * np.float32(math.sqrt(input_dim / len(picks)))
        for window, factor, folds in reversed(steps):
            _butterflies(columns[window])
            columns[window] *= factor
            if folds:
                _fold(columns)
        out[span] = columns.T


def _split_mix(key: int, positions: Words) -> Words:
    """Return the words of the SplitMix64 sequence that starts from `key`, at `positions`."""
    state = (positions + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    return state ^ state >> np.uint64(31)


def sparse_entries(
    columns: NDArray[np.integer], dim: int, nonzeros: int, key: int
) -> tuple[Indices, Matrix]:
    """Return the rows and the signs of the sparse map's entries, `nonzeros` for each column."""
    blocks = np.arange(nonzeros + 1, dtype=np.uint64)
    edges = blocks * np.uint64(dim) // np.uint64(nonzeros)
    drawn = _split_mix(key, columns.astype(np.uint64)[:, None] * np.uint64(nonzeros) + blocks[:-1])
    rows = edges[:-1] + bits.below(drawn, np.diff(edges))
    return rows.astype(np.int32), 1 - 2 * (drawn & np.uint64(1)).astype(np.float32)


@_quietly
def sparse(
    values: Vector,
    columns: Indices,
    starts: NDArray[np.int64],
    out: Matrix,
    nonzeros: int,
    key: int,
) -> None:
    """Apply the sparse map to the three arrays of a CSR matrix."""
    dim = out.shape[1]
    out[:] = 0
    offsets = np.repeat(np.arange(len(out)) * dim, np.diff(starts))
    for span in spans(len(offsets), nonzeros):
        rows, signs = sparse_entries(columns[span], dim, nonzeros, key)
        places = rows + offsets[span, None]
        np.add.at(out.reshape(-1), places.ravel(), (signs * values[span, None]).ravel())
    out *= np.float32(math.sqrt(1 / nonzeros))
