"""Reading a filter, with Qdrant's syntax and meaning, into conditions."""

import sys
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, get_args

import numpy as np

from jlstream.batch import Id, check_id
from jlstream.errors import InputError
from jlstream.index.filters.columns import Interval, Term, split_values
from jlstream.index.filters.conditions import (
    Clauses,
    Condition,
    Filter,
    Ids,
    Match,
    MinShould,
    Nested,
    Range,
    Text,
)
from jlstream.index.filters.datetimes import microseconds
from jlstream.index.filters.fields import Field
from jlstream.index.filters.paths import parse_path
from jlstream.index.filters.words import TextMatch, first_words

MAX_FILTER_DEPTH = 16
MAX_FILTER_CONDITIONS = 1024
MAX_FILTER_KEYS = 32
MAX_FILTER_VALUES = 100_000

_CLAUSES = ("must", "should", "must_not", "min_should")
_ALONE = ("has_id", "has_vector", "nested", "is_empty", "is_null")
_TESTS = ("values_count", "is_empty", "is_null", "match", "range")
_MATCHES = ("value", "any", "except", *get_args(TextMatch))
_BOUNDS = ("gt", "gte", "lt", "lte")
_NO_ITEMS, _SOME_ITEMS = Interval.of(None, 0, None, 0), Interval.of(0, None, None, None)
_EXAMPLE = '{"must": [{"key": "color", "match": {"value": "red"}}]}'


def parse_filter(
    where: object, read_id: Callable[[object], Id] = check_id, vector_name: str = ""
) -> Filter:
    """Check a filter. The error names the place of whatever is wrong or unsupported.

    `read_id` reads each id of a `has_id`, and raises an InputError for a bad one. `vector_name`
    is that of the one vector which every point has.
    """
    parser, source = _Parser(read_id, vector_name), _fields(where, "filter")
    root = parser.clauses(source, "filter", 1)
    _limit(sum(field.column_count for field in parser.fields), MAX_FILTER_KEYS, "different keys")
    return Filter(root, frozenset(parser.fields), source)


class _Parser:
    """Walks one filter, and counts what the limits bound."""

    def __init__(self, read_id: Callable[[object], Id], vector_name: str) -> None:
        self.read_id = read_id
        self.vector_name: str | None = vector_name
        self.fields: set[Field] = set()
        self.conditions = 0
        self.values = 0

    def clauses(self, fields: dict[str, Any], place: str, depth: int) -> Clauses:
        if depth > MAX_FILTER_DEPTH:
            raise InputError(f"the filter nests deeper than the limit of {MAX_FILTER_DEPTH} levels")
        _allow(fields, place, _CLAUSES, f"must, should, must_not or min_should, as in {_EXAMPLE}")
        must, should, must_not = (
            self.clause(fields[name], f"{place}.{name}", depth) if name in fields else ()
            for name in _CLAUSES[:3]
        )
        if "min_should" in fields:
            must += (self.min_should(fields["min_should"], f"{place}.min_should", depth),)
        return Clauses(must, should, must_not)

    def clause(self, given: object, place: str, depth: int) -> tuple[Condition, ...]:
        conditions = given if isinstance(given, list | tuple) else [given]
        self.conditions += len(conditions)
        _limit(self.conditions, MAX_FILTER_CONDITIONS, "conditions")
        return tuple(
            self.condition(condition, f"{place}[{number}]", depth)
            for number, condition in enumerate(conditions)
        )

    def min_should(self, given: object, place: str, depth: int) -> MinShould:
        conditions, least = _exactly(given, place, "conditions", "min_count")
        if type(least := _plain(least)) is not int or least < 1:
            raise _wrong(least, f"{place}.min_count", "an integer of 1 or more")
        return MinShould(least, self.clause(conditions, f"{place}.conditions", depth))

    def condition(self, given: object, place: str, depth: int) -> Condition:
        fields = _fields(given, place)
        if "key" in fields:
            return self.on_key(fields, place)
        name = next((name for name in _ALONE if name in fields), None)
        if name is None:
            instead = f"a key with a test, {', '.join(_ALONE)}, or an inner filter"
            _allow(fields, place, _CLAUSES, instead)
            return self.clauses(fields, place, depth + 1)
        _allow(fields, place, (name,), f"{name} alone")
        value, place = fields[name], f"{place}.{name}"
        if name == "has_id":
            return Ids(tuple(_at(place, self.read_id, id_) for id_ in self.items(value, place)))
        if name == "has_vector":
            return Clauses() if _string(value, place) == self.vector_name else Ids(())
        if name == "nested":
            return self.nested(value, place, depth)
        [key] = _exactly(value, place, "key")
        _at(place, parse_path, key)
        self.fields.add(sizes := Field(key, "sizes"))
        if name == "is_null":
            return Match(sizes, frozenset([True]))
        return Clauses(must_not=(Range(sizes, _SOME_ITEMS),))

    def nested(self, given: object, place: str, depth: int) -> Nested:
        key, where = _exactly(given, place, "key", "filter")
        _at(place, parse_path, key)
        outer, place = (self.fields, self.vector_name), f"{place}.filter"
        self.fields, self.vector_name = set(), None  # An object in an array has no vector.
        inner = self.clauses(_fields(where, place), place, depth + 1)
        field = Field(key, "nested", frozenset(self.fields))
        self.fields, self.vector_name = outer
        self.fields.add(field)
        return Nested(field, inner)

    def on_key(self, fields: dict[str, Any], place: str) -> Condition:
        _allow(fields, place, ("key", *_TESTS), "match, range, values_count, is_empty or is_null")
        _at(place, parse_path, key := fields["key"])
        names = [name for name in _TESTS if name in fields]
        if not names:
            raise InputError(f"{place} needs one of {', '.join(_TESTS)}")
        tests = [self.test(key, name, fields[name], f"{place}.{name}") for name in names]
        if names[0] != "match":  # In Qdrant the first test decides, but match or range will do.
            del tests[1:]
        self.fields.update(test.field for test in tests)
        return tests[0] if len(tests) == 1 else Clauses(should=tuple(tests))

    def test(self, key: str, name: str, given: object, place: str) -> Match | Range | Text:
        if name == "match":
            return self.match(key, _fields(given, place), place)
        if name == "range":
            bounds = _fields(given, place)
            if any(isinstance(bound, str | date) for bound in bounds.values()):
                return Range(Field(key, "datetimes"), _interval(bounds, place, read_datetime))
            return Range(Field(key), _interval(bounds, place, _number))
        sizes = Field(key, "sizes")
        if name == "values_count":
            return Range(sizes, _interval(_fields(given, place), place, _number))
        if not isinstance(flag := _plain(given), bool):
            raise _wrong(flag, place, "true or false")
        if name == "is_null":
            return Match(sizes, frozenset([flag]))
        return Range(sizes, _NO_ITEMS if flag else _SOME_ITEMS)

    def match(self, key: str, fields: dict[str, Any], place: str) -> Match | Text:
        _allow(fields, place, _MATCHES, "value, any, except, text, text_any or phrase")
        if len(fields) != 1:
            raise InputError(f"{place} needs exactly one of {', '.join(_MATCHES)}")
        name: Any
        [(name, given)] = fields.items()
        place += f".{name}"
        if name in ("value", "any", "except"):
            values = [given] if name == "value" else self.items(given, place)
            terms, integers = split_values([_term(value, place) for value in values])
            return Match(Field(key), terms, integers, outside=name == "except")
        words = first_words(_string(given, place), MAX_FILTER_CONDITIONS + 1)
        self.conditions += len(words[1:])  # Each is a scan.
        _limit(self.conditions, MAX_FILTER_CONDITIONS, "conditions and words")
        return Text(Field(key, "words"), words, name)

    def items(self, given: object, place: str) -> list[Any]:
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple | set | frozenset | range):
            raise _wrong(given, place, "a list")
        self.values += len(given)
        _limit(self.values, MAX_FILTER_VALUES, "listed values")
        return [_plain(item) for item in given]


def _fields(given: object, place: str) -> dict[str, Any]:
    """Return an object without its nulls, which clients send for what is not set."""
    if not isinstance(given, Mapping):
        raise _wrong(given, place, "an object")
    fields = {name: value for name, value in given.items() if value is not None}
    if given and not fields and not set(given) <= {*_CLAUSES, *_BOUNDS}:
        # Read as {}, {"has_id": null} would match, and perhaps delete, every point.
        raise InputError(f"{place}.{next(iter(given))!s:.40} is null")
    return fields


def _exactly(given: object, place: str, *names: str) -> list[Any]:
    """Return the fields of an object that must have these and no others."""
    fields = _fields(given, place)
    _allow(fields, place, names, " and ".join(names))
    for name in names:
        if name not in fields:
            raise InputError(f"{place}.{name} is missing")
    return [fields[name] for name in names]


def _allow(fields: dict[str, Any], place: str, names: tuple[str, ...], instead: str) -> None:
    for name in fields:
        if name not in names:
            raise InputError(f"{place}.{name!s:.40} is not supported; use {instead}")


def _limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the filter has more {what} than the limit of {limit}")


def _at(place: str, check: Callable[[object], Any], value: object) -> Any:
    try:
        return check(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _shown(value: object) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else f"{value!r:.40}"


def _wrong(value: object, place: str, expected: str) -> InputError:
    return InputError(f"{place} is {_shown(value)}, expected {expected}")


def _string(value: object, place: str) -> str:
    if not isinstance(value, str):
        raise _wrong(value, place, "a string")
    return value


def _term(given: object, place: str) -> Term:
    value = _plain(given)
    if isinstance(value, str | int):
        return value if isinstance(value, str | bool) else int(value)
    hint = "; use range for a float" if isinstance(value, float) else ""
    raise InputError(f"{place} has {_shown(value)}, expected a string, integer or boolean{hint}")


def _number(value: object, place: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not abs(value) <= sys.float_info.max
    ):
        raise _wrong(value, place, "a finite number")
    return value


def read_datetime(value: object, place: str) -> int:
    """Return a string, date or datetime in microseconds since 1970."""
    text = value.isoformat() if isinstance(value, date) else value
    if not isinstance(text, str) or (time := microseconds(text)) is None:
        raise _wrong(value, place, "a datetime such as 2024-05-17T09:30:00Z")
    return time


def _interval(fields: dict[str, Any], place: str, read: Callable[[object, str], float]) -> Interval:
    _allow(fields, place, _BOUNDS, "gt, gte, lt or lte")
    bounds = {name: read(_plain(bound), f"{place}.{name}") for name, bound in fields.items()}
    return Interval.of(*map(bounds.get, _BOUNDS))
