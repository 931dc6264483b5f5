"""Checks on the arrays and numbers that callers pass to the solvers."""

import math
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse

from jlstream.arrays import Doubles
from jlstream.errors import InputError

AnyMatrix: TypeAlias = "Doubles | sparse.csr_array[np.float64]"


def as_doubles(name: str, values: Any) -> Doubles:
    """Return `values` as a dense float64 array, with no copy where it is one already."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Drop or fill them first.")
    try:
        array = np.asarray(values.toarray() if _is_sparse(values) else values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    check_real(name, array.dtype)
    return array.astype(np.float64, copy=False)


def as_matrix(name: str, values: Any) -> AnyMatrix:
    """Return a dense or CSR float64 matrix. Its entries are not read."""
    matrix: Any = values if _is_sparse(values) else as_doubles(name, values)
    check_real(name, matrix.dtype)
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise InputError(
            f"{name} has shape {matrix.shape}, expected (rows, columns) with at least one column"
        )
    if isinstance(matrix, np.ndarray):
        return matrix
    return cast("AnyMatrix", sparse.csr_array(matrix, dtype=np.float64))


def _is_sparse(values: Any) -> bool:
    """SciPy's own test would narrow the type to a base class that has no methods."""
    return sparse.issparse(values)


def as_targets(values: Any, rows: int) -> Doubles:
    """Return the finite right-hand sides `b` of a problem with so many rows, shaped as given."""
    targets = as_doubles("b", values)
    if targets.ndim not in (1, 2) or len(targets) != rows or 0 in targets.shape[1:]:
        raise InputError(
            f"b has shape {targets.shape}, but A has {rows} rows: "
            f"expected ({rows},) or ({rows}, targets)"
        )
    check_finite("b", targets)
    return targets


def check_real(name: str, dtype: np.dtype[Any]) -> None:
    """Refuse complex numbers, text and dates."""
    if dtype.kind == "c":
        raise InputError(f"{name} is complex. Stack its real and imaginary parts as real rows.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} has type {dtype}, expected real numbers")


def check_finite(name: str, values: AnyMatrix) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    stored = values if isinstance(values, np.ndarray) else values.data
    finite = np.isfinite(stored)
    if finite.all():
        return
    first = int(np.argmin(finite))
    if isinstance(values, np.ndarray):
        place = [int(index) for index in np.unravel_index(first, values.shape)]
    else:
        place = [
            int(np.searchsorted(values.indptr, first, "right")) - 1,
            int(values.indices[first]),
        ]
    value = "NaN" if np.isnan(stored.flat[first]) else "infinite"
    raise InputError(f"{name}{place} is {value}, expected a finite number")


def check_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Refuse anything but None or an integer from `least` to `most`."""
    if value is None:
        return
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"of {least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}. Use an integer {span}.")


def check_size(name: str, value: object) -> None:
    """Refuse anything but None or a finite number that is not negative."""
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(f"{name} is {value!r}. Use a number of 0 or more.")


def check_tall(matrix: AnyMatrix) -> None:
    """Refuse a matrix A with fewer rows than columns."""
    rows, columns = matrix.shape
    if rows < columns:
        raise InputError(
            f"A has fewer rows ({rows}) than columns ({columns}). "
            "Least squares needs at least as many; for a sparse x, use jlstream.recover."
        )
