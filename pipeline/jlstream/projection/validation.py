"""Checks of what users pass to a map or the planner. Each error quotes the value."""

from numbers import Integral, Real
from typing import Any, cast, get_args

import numpy as np

from jlstream.arrays import Matrix
from jlstream.errors import InputError, OptionError
from jlstream.options import Kind
from jlstream.projection.blocks import BLOCK_VALUES, spans
from jlstream.projection.maps.base import SparseRows

KINDS: tuple[Kind, ...] = get_args(Kind)


def known_kind(kind: object) -> Kind:
    """Return `kind`, which must name a map."""
    if kind not in KINDS:
        raise OptionError("kind", f"is {kind!r}. Use one of: {', '.join(KINDS)}.")
    return kind


def whole(name: str, value: object, least: int = 1, most: int = (1 << 63) - 1) -> int:
    """Return `value`, which must be an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise OptionError(name, f"is {value!r}. Use a whole number.")
    if int(value) < least:
        raise OptionError(name, f"is {value}. Use {least} or more.")
    if int(value) > most:
        raise OptionError(name, f"is {value}. Use {most} or less.")
    return int(value)


def share(name: str, value: object) -> float:
    """Return `value`, which must be a number above 0 and below 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(name, f"is {value!r}. Use a number above 0 and below 1.")
    return float(value)


def reduced(name: str, value: object, input_dim: int | None) -> int:
    """Return `value`, which must be a positive integer, and no more than `input_dim`."""
    number = whole(name, value)
    if input_dim is not None and number > input_dim:
        raise OptionError(
            name, f"is {number}, above input_dim ({input_dim}). Use {input_dim} or less."
        )
    return number


def numbers(given: Any, width: int, name: str) -> Any:
    """Return `given` as a NumPy or SciPy array of real numbers, (width,) or (n, width)."""
    try:
        array = given if hasattr(given, "tocsr") else np.asarray(given)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The input is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"The input has dtype {array.dtype}. Use real numbers.")
    if array.ndim not in (1, 2) or array.shape[-1] != width:
        raise InputError(
            f"The input has shape {array.shape}, but {name} is {width}. "
            f"Use shape ({width},) or (n, {width})."
        )
    return array


def float_rows(array: Any) -> "Matrix | SparseRows":
    """Return checked `numbers` as float32 rows, dense or CSR, without changing the original."""
    if array.dtype != np.float32:
        with np.errstate(over="ignore"):  # The result shows it, and `non_finite` names it.
            array = array.astype(np.float32)
    rows = array.reshape(1, -1) if array.ndim == 1 else array
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows) if rows.flags.aligned else rows.copy()
    from scipy.sparse import csr_array

    return cast(SparseRows, csr_array(rows))


def non_finite(array: Any, result: Matrix) -> InputError:
    """Return the error for a `result` that is not finite, naming the value of `array` at fault."""
    row = int(np.isfinite(result).all(axis=1).argmin())
    if isinstance(array, np.ndarray):
        values = np.atleast_2d(array)[row]
        columns = np.arange(len(values))
    else:
        stored = array.reshape(len(result), -1).tocsr()[row : row + 1]
        values, columns = stored.data, stored.indices
    worst = int(np.abs(values).argmax())  # The first NaN, if there is one.
    place = f"position {columns[worst]}" + (f" of row {row}" if array.ndim == 2 else "")
    mend = "Use finite numbers."
    if np.isfinite(values[worst]):
        mend = "That overflows float32: scale the vectors down."
    shown = str(values[worst]).replace("nan", "NaN")
    return InputError(f"The input has {shown} at {place}. {mend}")


def all_finite(result: Matrix) -> bool:
    """Return whether `result` holds no NaN and no infinity."""
    if result.size <= BLOCK_VALUES:
        return bool(np.count_nonzero(np.isfinite(result)) == result.size)  # Quicker than `all`.
    return all(np.isfinite(result[span]).all() for span in spans(*result.shape))
