"""Checks of the ids, vectors and payloads that a Python caller gives. Errors name the row."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jlstream.arrays import Matrix
from jlstream.batch import Id, check_id, encode_payload
from jlstream.errors import InputError
from jlstream.options import Metric


def as_ids(given: Any, *, ordered: bool) -> list[Id]:
    """Return ids as Python strings and integers. `ordered` ones pair with rows."""
    if ordered and isinstance(given, set | frozenset):
        raise InputError("ids is a set, which has no order. Give a list.")
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise InputError(f"ids is {given!r:.40}. Give a list of ids, even for one point.")
    ids = list(given.tolist() if hasattr(given, "tolist") else given)
    if set(map(type, ids)) == {int} and min(ids) >= -(1 << 63) and max(ids) < 1 << 64:
        return ids
    for row, id in enumerate(ids):
        try:
            ids[row] = check_id(id.item() if isinstance(id, np.generic) else id)
        except InputError as error:
            raise InputError(f"row {row}: {error}") from None
    return ids


def as_number(name: str, given: object) -> float | None:
    """Return an optional real number as a float."""
    if given is not None and (isinstance(given, bool) or not isinstance(given, Real)):
        raise InputError(f"{name} is {given!r}. Use a number.")
    return None if given is None else float(given)


def as_payloads(given: Iterable[object] | None, count: int) -> list[bytes | None] | None:
    """Return `count` payloads as JSON."""
    if given is None:
        return None
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise InputError(f"payloads is {given!r:.40}. Give a list, with one for each id.")
    encoded = []
    for row, payload in enumerate(given):
        try:
            encoded.append(encode_payload(payload))
        except InputError as error:
            raise InputError(f"row {row}: {error}") from None
    if len(encoded) != count:
        raise InputError(f"there are {count} ids for {len(encoded)} payloads")
    return encoded


def as_vectors(name: str, given: Any, width: int, metric: Metric, *, one: bool = False) -> Matrix:
    """Return finite float32 rows of `width` values, from a matrix or from `one` vector."""
    array = _numbers(name, given.toarray() if hasattr(given, "toarray") else given, width)
    if one and array.ndim == 1:
        array = array[None]
    elif array.shape == (0,):
        array = array.reshape(0, width)
    if array.ndim != 2 or (one and len(array) != 1):
        expected = f"({width},)" if one else f"(n, {width})"
        raise InputError(f"{name} has the shape {array.shape}, expected {expected}")
    if array.shape[1] != width:
        place = "the query has" if one else f"each row of {name} has"
        raise InputError(f"{place} {array.shape[1]} values, expected {width}")
    with np.errstate(over="ignore", invalid="ignore"):
        matrix = np.require(array, np.float32, ["C", "A"])
        squares = np.einsum("ij,ij->i", matrix, matrix)
    # One quick pass finds every bad row, and a few good ones that overflow or underflow.
    for row in np.flatnonzero(~np.isfinite(squares) | ((squares == 0) & (metric == "cosine"))):
        place = "the query" if one else f"row {row} of {name}"
        if not (finite := np.isfinite(matrix[row])).all():
            value = array[row, finite.argmin()]
            raise InputError(
                f"{place} has {value} at position {finite.argmin()}, expected a finite float32"
            )
        if metric == "cosine" and not matrix[row].any():
            raise InputError(f"{place} is all zeros, which has no cosine with anything")
    return matrix


def _numbers(name: str, given: Any, width: int) -> Any:
    try:
        array = np.asarray(given)
        if array.dtype == object:  # Such as a pandas column of arrays.
            array = np.array(array.tolist(), np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        for row, vector in enumerate(given if isinstance(given, Iterable) else ()):
            if hasattr(vector, "__len__") and len(vector) != width:
                problem = f"has {len(vector)} values, expected {width}"
                raise InputError(f"row {row} of {name} {problem}") from None
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} has the type {array.dtype}, expected real numbers")
    return array
