"""Reading a JSON body, so that each error names its place and no field is passed over."""

import struct
from collections.abc import Collection
from typing import Any

import numpy as np
import orjson

from jlstream.arrays import Vector
from jlstream.batch import Id, check_id
from jlstream.errors import InputError
from jlstream.index.filters import Filter, parse_filter
from jlstream.server.backend import CollectionShape

_NUMBERS = {float, int}
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def parse_body(body: bytes) -> object:
    """Return the JSON of a request; an empty body reads as an empty object."""
    try:
        return orjson.loads(body.removeprefix(b"\xef\xbb\xbf") or b"{}")
    except orjson.JSONDecodeError as error:
        raise InputError(f"the body is not JSON in UTF-8: {error}") from None


def shown(value: object) -> str:
    """Return a short spelling of a JSON value, for a message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return orjson.dumps(value[:40] if isinstance(value, str) else value).decode()


# Not msgspec. Version 0.23 is quicker: 50 µs of CPU against 110 for a query of 768 values. But its
# errors give neither the value nor the mend ("Expected `int` >= 1 - at `$.limit`"), and a struct
# that refuses unknown fields also refuses those that are null, which Qdrant's API allows.
class RequestFields:
    """A JSON object that holds only the fields in `known`. A null is a field left out."""

    def __init__(self, given: object, place: str, known: Collection[str]) -> None:
        if not isinstance(given, dict):
            raise InputError(f"{place or 'the body'} is {shown(given)}, expected an object")
        self._given: dict[str, Any] = given
        self._prefix = f"{place}." if place else ""
        for name, value in given.items():
            if name not in known and value is not None:
                raise InputError(
                    f"{self.place(name[:40])} is not supported; "
                    f"the fields here are {', '.join(known)}"
                )

    def place(self, name: str) -> str:
        """Return the path of a field from the top of the body."""
        return self._prefix + name

    def get(self, name: str) -> Any:
        """Return a field unchecked, or None."""
        return self._given.get(name)

    def required(self, name: str) -> Any:
        """Return a field unchecked, which must be there."""
        if (value := self.get(name)) is None:
            raise InputError(f"{self.place(name)} is missing")
        return value

    def wrong(self, name: str, expected: str) -> InputError:
        """Return the error for a field that holds something else."""
        return InputError(f"{self.place(name)} is {shown(self.get(name))}, expected {expected}")

    def inner(self, name: str, known: Collection[str]) -> "RequestFields":
        """Return an inner object, which is empty when left out."""
        value = self.get(name)
        return RequestFields({} if value is None else value, self.place(name), known)

    def flag(self, name: str) -> bool:
        """Return a boolean, false by default."""
        value = self.get(name)
        if value is not None and type(value) is not bool:
            raise self.wrong(name, "true or false")
        return bool(value)

    def integer(self, name: str, default: int, least: int) -> int:
        """Return an integer of `least` or more."""
        value = self.get(name)
        if value is None:
            return default
        if type(value) is not int or value < least:
            raise self.wrong(name, f"an integer of {least} or more")
        return value

    def number(self, name: str) -> float | None:
        """Return a number, or None."""
        value = self.get(name)
        if value is not None and type(value) not in _NUMBERS:
            raise self.wrong(name, "a number")
        return None if value is None else float(value)

    def items(self, name: str, limit: int, setting: str) -> list[Any]:
        """Return a list no longer than `limit`, which is the value of `setting`."""
        value = self.required(name)
        if not isinstance(value, list):
            raise self.wrong(name, "a list")
        if len(value) > limit:
            raise InputError(
                f"{self.place(name)} has {len(value)} items, "
                f"above the limit of {limit} (server.{setting})"
            )
        return value

    def ids(self, name: str, limit: int) -> list[Id]:
        """Return a list of ids."""
        given = self.items(name, limit, "max_batch_points")
        place = self.place(name)
        return [read_id(value, f"{place}[{number}]") for number, value in enumerate(given)]

    def filter(self) -> Filter | None:
        """Return the field `filter`, or None."""
        value = self.get("filter")
        try:
            return None if value is None else parse_filter(value)
        except InputError as error:
            raise InputError(f"{self._prefix[:-1]}: {error}".removeprefix(": ")) from None


def read_id(value: object, place: str) -> Id:
    """Return `value` if it can name a point."""
    if isinstance(value, list | dict):
        raise InputError(f"{place} is {shown(value)}, expected a string or an integer")
    try:
        return check_id(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unnamed(value: object, place: str) -> object:
    """Unwrap {"": x}, which is how some clients spell the one vector without a name."""
    if not isinstance(value, dict):
        return value
    if name := next((name for name in value if name), None):
        raise InputError(f"{place}.{name:.40}: named and sparse vectors are not supported")
    return value.get("")


def read_vector(value: object, place: str, shape: CollectionShape) -> Vector:
    """Return a dense vector that the collection can hold."""
    if not isinstance(value, list):
        raise InputError(f"{place} is {shown(value)}, expected a list of {shape.input_dim} numbers")
    if value and isinstance(value[0], list):
        raise InputError(f"{place} is a list of lists: multivectors are not supported")
    if len(value) != shape.input_dim:
        raise InputError(f"{place} has {len(value)} values, expected {shape.input_dim}")
    if set(map(type, value)) <= _NUMBERS:
        vector = np.empty(len(value), np.float32)
        try:  # Quicker than NumPy, and it refuses an overflow. JSON has no NaN or infinity.
            struct.pack_into(f"={len(value)}f", vector.data, 0, *value)
        except OverflowError:
            pass
        else:
            if shape.metric == "cosine" and not np.count_nonzero(vector):
                raise InputError(f"{place} is all zeros, which has no direction under cosine")
            return vector
    position, item = next(
        (position, item)
        for position, item in enumerate(value)
        if type(item) not in _NUMBERS or abs(item) > _FLOAT32_MAX
    )
    raise InputError(f"{place}[{position}] is {shown(item)}, expected a number that float32 holds")
