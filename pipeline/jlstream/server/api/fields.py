"""Reading a JSON body, so that each error names its place and no field is passed over."""

import re
import struct
from collections.abc import Callable, Collection
from typing import Any
from uuid import UUID

import numpy as np
import orjson

from jlstream.arrays import Vector
from jlstream.batch import Id, check_id
from jlstream.errors import InputError
from jlstream.index.filters import Filter, parse_filter
from jlstream.index.filters.paths import Step, parse_path
from jlstream.server.backend import CollectionShape

MAX_LISTED_KEYS = 256

_NUMBERS = {float, int}
_FLOAT32_MAX = float(np.finfo(np.float32).max)
# The four spellings that Qdrant reads: plain, with hyphens, in braces, and as a URN.
_HYPHENATED = "[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
_UUID = re.compile(rf"[0-9a-fA-F]{{32}}|(?:urn:uuid:)?{_HYPHENATED}|\{{{_HYPHENATED}\}}")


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

    def one_of(self, *names: str) -> str:
        """Return which of `names` is given."""
        given = [name for name in names if self.get(name) is not None]
        if len(given) != 1:
            choices = f"{', '.join(names[:-1])} and {names[-1]}"
            raise InputError(f"{self._prefix[:-1] or 'the body'} needs exactly one of {choices}")
        return given[0]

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

    def items(self, name: str, limit: int, setting: str | None) -> list[Any]:
        """Return a list no longer than `limit`, which is the value of `setting`."""
        value = self.required(name)
        if not isinstance(value, list):
            raise self.wrong(name, "a list")
        if len(value) > limit:
            raise InputError(
                f"{self.place(name)} has {len(value)} items, "
                f"above the limit of {limit}{f' (server.{setting})' if setting else ''}"
            )
        return value

    def ids(self, name: str, limit: int, shape: CollectionShape) -> list[Id]:
        """Return a list of ids."""
        given = self.items(name, limit, "max_batch_points")
        place = self.place(name)
        return [read_id(value, f"{place}[{at}]", shape) for at, value in enumerate(given)]

    def path(self, name: str) -> tuple[Step, ...]:
        """Return the steps of a payload key."""
        return _read_path(self.required(name), self.place(name))

    def key(self, name: str) -> str:
        """Return a payload key as it is spelled."""
        self.path(name)
        return str(self.get(name))

    def paths(self, name: str) -> list[tuple[Step, ...]]:
        """Return the steps of each in a list of payload keys."""
        keys = self.get(name)
        if not isinstance(keys, list) or len(keys) > MAX_LISTED_KEYS:
            raise self.wrong(name, f"a list of at most {MAX_LISTED_KEYS} keys")
        return [_read_path(key, self.place(name)) for key in keys]

    def filter(self, shape: CollectionShape) -> Filter | None:
        """Return the field `filter`, or None."""
        if (value := self.get("filter")) is None:
            return None
        try:
            return parse_filter(value, _id_reader(shape), shape.vector_name)
        except InputError as error:
            raise InputError(f"{self._prefix[:-1]}: {error}".removeprefix(": ")) from None


def _read_path(key: object, place: str) -> tuple[Step, ...]:
    try:
        return parse_path(key)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_id(value: object, place: str, shape: CollectionShape) -> Id:
    """Return the id that `value` spells, by the rules of the collection that has `shape`."""
    if isinstance(value, list | dict):
        raise InputError(f"{place} is {shown(value)}, expected a string or an integer")
    try:
        return _id_reader(shape)(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _id_reader(shape: CollectionShape) -> Callable[[object], Id]:
    return _qdrant_id if shape.qdrant_rules else check_id


def _qdrant_id(value: object) -> Id:
    id_ = check_id(value)
    if isinstance(id_, int):
        if id_ >= 0:
            return id_
    elif _UUID.fullmatch(id_):
        return str(UUID(id_))
    elif re.fullmatch("0|[1-9][0-9]{0,19}", id_) and int(id_) < 1 << 64:
        return int(id_)  # As in a path, which has no types.
    raise InputError(f"the id is {shown(id_)}, expected an unsigned integer or a UUID")


def check_vector_name(name: object, place: str, shape: CollectionShape) -> None:
    """Refuse any name but that of the collection's vector. None is the empty name."""
    if ("" if name is None else name) == shape.vector_name:
        return
    if shape.vector_name:
        raise InputError(
            f"{place}: the collection's one vector is named {shown(shape.vector_name)}, "
            f"not {shown(name or '')}; further vectors, and sparse ones, are not supported"
        )
    raise InputError(
        f"{place}: named vectors are not supported here, nor sparse ones: "
        f"the collection's one vector has no name, so {shown(name)} is unknown"
    )


def own_vector(value: object, place: str, shape: CollectionShape) -> object:
    """Unwrap {name: x}. A bare x has the empty name, which some clients spell out too."""
    named = value if isinstance(value, dict) else {"": value}
    if not named:
        raise InputError(f"{place} is empty: points without a vector are not supported")
    for name in named:
        check_vector_name(name, f"{place}.{name:.40}".rstrip("."), shape)
    return named[shape.vector_name]


def read_vector(value: object, place: str, shape: CollectionShape) -> Vector:
    """Return a dense vector that the collection can hold."""
    if isinstance(value, dict):
        raise InputError(f"{place} is an object: sparse vectors and inference are not supported")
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
            if shape.metric == "cosine" and not (shape.qdrant_rules or np.count_nonzero(vector)):
                raise InputError(f"{place} is all zeros, which has no direction under cosine")
            return vector
    position, item = next(
        (position, item)
        for position, item in enumerate(value)
        if type(item) not in _NUMBERS or abs(item) > _FLOAT32_MAX
    )
    raise InputError(f"{place}[{position}] is {shown(item)}, expected a number that float32 holds")
