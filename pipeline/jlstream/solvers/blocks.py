"""Passes over a tall matrix, a block of rows at a time."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import cast

import numpy as np
from scipy.sparse import csc_array

from jlstream.arrays import Doubles
from jlstream.solvers.validation import AnyMatrix

_STRIPES = 4  # Each holds a sum of its own. Another number would round the total differently.
_STRIPE_VALUES = 1 << 22  # The least that gets a thread: 32 MiB of float64.


def dense(matrix: AnyMatrix) -> Doubles:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def product(left: "AnyMatrix | csc_array[np.float64]", right: AnyMatrix) -> Doubles:
    """Return left @ right as a dense array, whichever of them is sparse."""
    return dense(cast("AnyMatrix", left @ right))


def row_blocks(rows: slice, width: int, values: int) -> Sequence[slice]:
    """Cut `rows`, each of `width` values, into blocks of about `values` values."""
    edges = [*range(rows.start, rows.stop, max(1, values // width)), rows.stop]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def sum_over_stripes(matrix: AnyMatrix, work: Callable[[slice], Doubles]) -> Doubles:
    """Add up `work` over a few stripes of rows, on several cores as LAPACK would.

    The stripes follow from the matrix alone, so the sum is the same for any number of cores.
    """
    rows = matrix.shape[0]
    count = min(_STRIPES, rows, matrix.size // _STRIPE_VALUES)
    if count <= 1:
        return work(slice(0, rows))
    stripes = [slice(rows * each // count, rows * (each + 1) // count) for each in range(count)]
    with ThreadPoolExecutor(min(count, _cores())) as pool:
        total, *others = pool.map(work, stripes)
    for other in others:
        total += other
    return total


def _cores() -> int:
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(allowed)) if allowed.isdecimal() else os.cpu_count() or 1
