"""The ways in which a vector is written: numbers, base64, text and sparse forms."""

import base64
import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import simdjson
from numpy.typing import NDArray

from jlstream.arrays import Doubles
from jlstream.errors import InputError
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe, thaw
from jlstream.limits import MAX_INPUT_DIM


@dataclass(frozen=True)
class SparseVector:
    """A vector by its non-zeros, counted from 0. Without `size`, the store gives the length."""

    indices: list[int]
    values: Doubles
    size: int | None


Values = NDArray[Any] | SparseVector

_BRACKETS = {"[": "]", "(": ")", "{": "}"}
_SPARSE_TEXT = re.compile(r"\{([^{}]*)\}\s*/\s*([0-9]{1,9})")
_NUMPY_SCALAR = re.compile(r"np\.\w{1,10}\(([^()]{1,60})\)")
_ARRAY_CALL = re.compile(r"(?:array|tensor)\((\[[^\[\]]*\])[^\[\]]*\)")


def read_vector(value: Any, flat: bool = False) -> Values:
    """Return the vector that a field holds. `flat` promises that no array lies inside it."""
    if isinstance(value, ARRAYS):
        return _from_array(value, flat)
    if isinstance(value, str):
        return _from_text(value.strip())
    if isinstance(value, bytes):
        return from_bytes(value, np.dtype("<f4"))
    if isinstance(value, OBJECTS):
        return _from_object(thaw(value))
    raise InputError(f"the vector is {describe(value)}, expected an array of numbers")


def from_bytes(value: bytes, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return raw floats as an array."""
    if len(value) % dtype.itemsize:
        raise InputError(f"{len(value)} bytes are no whole number of {dtype.name} values")
    return np.frombuffer(value, dtype)


def check_length(length: int) -> None:
    """Refuse a length that no store takes."""
    if length == 0:
        raise InputError("the vector is empty")
    if length > MAX_INPUT_DIM:
        raise InputError(f"{length} values, above the limit of {MAX_INPUT_DIM}")


def _from_array(array: Any, flat: bool) -> Doubles:
    check_length(len(array))
    if flat and isinstance(array, simdjson.Array):
        try:
            return np.frombuffer(array.as_buffer(of_type="d"))
        except TypeError:
            pass  # The slow way names the position.
    return _from_list(thaw(array))


def _from_list(items: list[Any]) -> Doubles:
    if set(map(type, items)) <= {float}:
        return np.array(items, np.float64)
    return np.array([_number(item, position) for position, item in enumerate(items)])


def _number(item: object, position: int) -> float:
    if isinstance(item, bool) or not isinstance(item, int | float | Decimal):
        raise InputError(f"vector[{position}] is {describe(item)}, expected a number")
    try:
        return float(item)
    except OverflowError:
        return math.inf


def _from_text(text: str) -> Values:
    if not text:
        raise InputError("the vector is empty")
    if call := _ARRAY_CALL.fullmatch(text):
        text = call[1]
    if sparse := _SPARSE_TEXT.fullmatch(text):
        pairs = [pair.partition(":") for pair in _words(sparse[1], ",")]
        values = _from_words([value for _, _, value in pairs])
        return _counted_from_one([index for index, _, _ in pairs], values, int(sparse[2]))
    if _BRACKETS.get(text[0]) == text[-1]:
        inner = _NUMPY_SCALAR.sub(r"\1", text[1:-1]) if "np." in text else text[1:-1]
        return _from_words(_words(inner, "," if "," in inner else None))
    try:
        return from_bytes(base64.b64decode(text, validate=True), np.dtype("<f4"))
    except ValueError:
        raise InputError(
            f"the vector is {describe(text)}, neither [1,2,3] nor base64 of float32 values"
        ) from None


def _words(text: str, separator: str | None) -> list[str]:
    words = text.split(separator, MAX_INPUT_DIM) if text.strip() else []
    if len(words) > MAX_INPUT_DIM:
        raise InputError(f"more values than the limit of {MAX_INPUT_DIM}")
    return words


def _from_words(words: list[str]) -> Doubles:
    return np.array([_word_number(word, position) for position, word in enumerate(words)])


def _word_number(word: str, position: int) -> float:
    try:
        if "_" not in word:  # Python alone reads 1_0 as ten.
            return float(word)
    except ValueError:
        if word.strip() == "...":
            raise InputError(
                'the vector was cut short with "..." when written; write it with tolist()'
            ) from None
    raise InputError(f"vector[{position}] is {describe(word.strip())}, expected a number")


def _from_object(fields: dict[str, Any]) -> SparseVector:
    size = next((fields[name] for name in ("size", "dim", "dimensions") if name in fields), None)
    if size is not None and type(size) is not int:
        raise InputError(f"the sparse vector's size is {describe(size)}, expected an integer")
    if size is not None and isinstance(entries := fields.get("vector"), dict | list):
        pairs = [*entries.items()] if isinstance(entries, dict) else [*map(_map_entry, entries)]
        numbers = _from_list([value for _, value in pairs])
        return _counted_from_one([str(index) for index, _ in pairs], numbers, size)
    indices, values = fields.get("indices"), fields.get("values")
    if not (isinstance(indices, list) and isinstance(values, list)):
        raise InputError(
            "the vector is an object without `indices` and `values`; "
            "set vector_field to the path of the array"
        )
    return _sparse(indices, _from_list(values), size)


def _map_entry(entry: Any) -> tuple[Any, Any]:
    """Debezium's `sparsevec` is a map with integer keys, which converters write as a list."""
    match entry:
        case [index, value] | {"key": index, "value": value}:
            return index, value
    raise InputError(f"a sparse entry is {describe(entry)}, expected an index and a value")


def _counted_from_one(words: list[str], values: Doubles, size: int) -> SparseVector:
    try:
        indices = [int(word) - 1 for word in words]
    except ValueError:
        raise InputError("a sparse index is not an integer") from None
    return _sparse(indices, values, size)


def _sparse(indices: list[Any], values: Doubles, size: int | None) -> SparseVector:
    if len(indices) != len(values):
        raise InputError(f"{len(indices)} indices for {len(values)} values")
    for position, index in enumerate(indices):
        if type(index) is not int or index < 0:
            raise InputError(f"indices[{position}] is {describe(index)}, expected 0 or more")
    if len(set(indices)) < len(indices):
        raise InputError("a sparse index is given twice")
    if size is not None:
        check_length(max(size, 0))
    return SparseVector(indices, values, size)
