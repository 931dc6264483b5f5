"""The ways in which a vector is written: numbers, base64, text and sparse forms."""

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
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe, parse_slowly, thaw
from jlstream.formats.records.printed import (
    as_json,
    is_bracketed,
    packed_bytes,
    split,
    split_values,
    unwrapped,
)
from jlstream.limits import MAX_INPUT_DIM


@dataclass(frozen=True)
class SparseVector:
    """A vector by its non-zeros, counted from 0. Without `size`, the store gives the length."""

    indices: list[int]
    values: Doubles
    size: int | None


Values = NDArray[Any] | SparseVector

_SPARSE_TEXT = re.compile(r"\{([^{}]*)\}\s*/\s*([0-9]{1,9})")
_SPARK_SPARSE = re.compile(r"\(([0-9]{1,9}),\s*\[([^\[\]]*)\],\s*\[([^\[\]]*)\]\)")
_PYSPARK_SPARSE = re.compile(r"SparseVector\(([0-9]{1,9}),\s*\{([^{}]*)\}\)")
_STRUCT = re.compile(r"""\{\s*(["'])[^"']{0,100}\1\s*:""")
# Qdrant's and Weaviate's unnamed vectors; Gemini's; Cohere's; a Spark or Arrow list as a struct.
_SOLE_FIELDS = ("", "default", "values", "float", "vector", "embedding")
_SIZE_FIELDS = ("size", "dim", "dimensions")


def read_vector(value: Any, flat: bool = False) -> Values:
    """Return the vector that a field holds. `flat` promises that no array lies inside it."""
    if isinstance(value, ARRAYS):
        return _from_array(value, flat)
    if isinstance(value, str):
        return _from_text(value.strip())
    if isinstance(value, bytes):
        return _from_packed(value)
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
    items = thaw(array)
    if len(items) == 1 and isinstance(items[0], list):  # A batch of one.
        check_length(len(items := items[0]))
    return _from_list(items)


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


def _from_packed(value: bytes) -> Values:
    if is_bracketed(value):
        return _from_text(value.decode())
    if value.startswith(b"\x93NUMPY"):
        raise InputError("the vector is a whole .npy file; write astype('<f4').tobytes()")
    return from_bytes(value, np.dtype("<f4"))


def _from_text(text: str) -> Values:
    if not text:
        raise InputError("the vector is empty")
    if text[0] not in "[({" and (packed := packed_bytes(text)) is not None:
        if len(packed) % 4 == 0 or is_bracketed(packed):
            return _from_packed(packed)
    elif _STRUCT.match(text):
        return read_vector(parse_slowly(as_json(text)))
    elif sparse := _from_sparse_text(text):
        return sparse
    elif (inner := unwrapped(text)) != text:
        return _from_words(split_values(inner))
    elif text[0] in "+-−.0123456789" and len(words := split_values(text)) > 1:
        return _from_words(words)
    raise InputError(
        f"the vector is {describe(text)}, neither [1,2,3] nor base64 of float32 values"
    )


def _from_sparse_text(text: str) -> SparseVector | None:
    if found := _SPARSE_TEXT.fullmatch(text):
        entries, size, first = found[1], int(found[2]), 1
    elif found := _PYSPARK_SPARSE.fullmatch(text):
        entries, size, first = found[2], int(found[1]), 0
    elif found := _SPARK_SPARSE.fullmatch(text):
        return _counted(split(found[2], ","), _from_words(split(found[3], ",")), int(found[1]), 0)
    else:
        return None
    pairs = [pair.partition(":") for pair in split(entries, ",")]
    values = _from_words([value for _, _, value in pairs])
    return _counted([index for index, _, _ in pairs], values, size, first)


def _from_words(words: list[str]) -> Doubles:
    return np.array([_word_number(word, position) for position, word in enumerate(words)])


def _word_number(word: str, position: int) -> float:
    try:
        if "_" not in word:  # Python alone reads 1_0 as ten.
            return float(word)
    except ValueError:
        if "..." in word or "…" in word:
            raise InputError(
                'the vector was cut short with "..." when written; write it with tolist()'
            ) from None
    raise InputError(f"vector[{position}] is {describe(word.strip())}, expected a number")


def _from_object(fields: dict[str, Any]) -> Values:
    size = next((fields[name] for name in _SIZE_FIELDS if name in fields), None)
    if size is not None and type(size) is not int:
        raise InputError(f"the sparse vector's size is {describe(size)}, expected an integer")
    if size is not None and isinstance(entries := fields.get("vector"), dict | list):
        pairs = [*entries.items()] if isinstance(entries, dict) else [*map(_map_entry, entries)]
        numbers = _from_list([value for _, value in pairs])
        return _counted([str(index) for index, _ in pairs], numbers, size, 1)
    indices, values = fields.get("indices"), fields.get("values")
    if isinstance(indices, list) and isinstance(values, list):
        return _sparse(indices, _from_list(values), size)
    filled = [name for name, value in fields.items() if value is not None]
    if fields.get("type") == 1 and sorted(filled) == ["type", "values"]:  # Spark's dense vector.
        filled = ["values"]
    if len(filled) == 1 and filled[0] in _SOLE_FIELDS and isinstance(fields[filled[0]], list):
        return _from_array(fields[filled[0]], flat=False)
    if fields and list(fields) == [*map(str, range(len(fields)))]:  # JavaScript's Float32Array.
        return _from_list(list(fields.values()))
    raise InputError("the vector is an object without `indices` and `values`")


def _map_entry(entry: Any) -> tuple[Any, Any]:
    """Debezium's `sparsevec` is a map with integer keys, which converters write as a list."""
    match entry:
        case [index, value] | {"key": index, "value": value}:
            return index, value
    raise InputError(f"a sparse entry is {describe(entry)}, expected an index and a value")


def _counted(words: list[str], values: Doubles, size: int, first: int) -> SparseVector:
    try:
        indices = [int(word) - first for word in words]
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
