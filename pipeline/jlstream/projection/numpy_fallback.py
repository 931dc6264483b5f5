"""The C kernel in NumPy: the same operations in the same order, and so the same bits.

It serves where there is no compiler, and is the kernel's test oracle.
"""

import math
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Vector
from jlstream.projection import bits
from jlstream.projection.bits import Bytes, Indices, Words
from jlstream.projection.blocks import spans

_FOLD_SCALE = np.float32(math.sqrt(0.5))
_quietly = np.errstate(over="ignore", invalid="ignore")  # As in C: callers check the result.


def _butterflies(block: Matrix) -> None:
    """Apply the unscaled Walsh-Hadamard transform down each column, nearest pairs first."""
    length, count = block.shape
    for stage in range(length.bit_length() - 1):
        pairs = block.reshape(-1, 2, count << stage)
        difference = pairs[:, 0] - pairs[:, 1]
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] = difference


def _steps(input_dim: int, signs: Bytes) -> list[tuple[slice | None, Matrix]]:
    """Return each step's window, or None for a fold, and its scaled signs."""
    length = 1 << input_dim.bit_length() - 1
    first, last = slice(length), slice(input_dim - length, input_dim)
    windows = [first, last, None] if length < input_dim else [first]
    scale = np.float32(math.sqrt(1 / length))
    return [
        (window, row * scale if window else row[: input_dim // 2] * _FOLD_SCALE)
        for window, row in zip(cycle(windows), bits.signs(signs, length)[:, :, None])
    ]


@_quietly
def hadamard(vectors: Matrix, out: Matrix, signs: Bytes, picks: Indices) -> None:
    """Mix each vector, with one step for each row of `signs`, and keep its `picks`."""
    input_dim, half = vectors.shape[1], vectors.shape[1] // 2
    steps = _steps(input_dim, signs)
    for span in spans(len(out), input_dim):
        columns = vectors[span].T.copy()
        for window, factors in steps:
            if window:
                columns[window] *= factors
                _butterflies(columns[window])
            else:
                first, last = columns[:half] * _FOLD_SCALE, columns[-half:] * factors
                columns[:half], columns[-half:] = first + last, first - last
        out[span] = columns[picks].T * np.float32(math.sqrt(input_dim / len(picks)))


@_quietly
def hadamard_adjoint(projected: Matrix, out: Matrix, signs: Bytes, picks: Indices) -> None:
    """Apply the transpose of `hadamard`."""
    input_dim, half = out.shape[1], out.shape[1] // 2
    steps = _steps(input_dim, signs)
    for span in spans(len(out), input_dim):
        columns = np.zeros((input_dim, span.stop - span.start), np.float32)
        columns[picks] = projected[span].T * np.float32(math.sqrt(input_dim / len(picks)))
        for window, factors in reversed(steps):
            if window:
                _butterflies(columns[window])
                columns[window] *= factors
            else:
                first, last = columns[:half], columns[-half:]
                first[:], last[:] = (first + last) * _FOLD_SCALE, (first - last) * factors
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
