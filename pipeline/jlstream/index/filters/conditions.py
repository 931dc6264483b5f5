"""Filters on payloads and ids, with Qdrant's syntax and meaning."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jlstream.arrays import Mask
from jlstream.batch import Id, check_id
from jlstream.errors import InputError
from jlstream.index.filters.columns import Column, Interval, Term, split_values
from jlstream.index.filters.paths import parse_path

MAX_FILTER_DEPTH = 16
MAX_FILTER_CONDITIONS = 1024
MAX_FILTER_KEYS = 32
MAX_FILTER_VALUES = 100_000

Columns = Callable[[str], Column]
HasId = Callable[[Sequence[Id]], Mask]

_CLAUSES = ("must", "should", "must_not")
_BOUNDS = ("gt", "gte", "lt", "lte")
_EXAMPLE = '{"must": [{"key": "color", "match": {"value": "red"}}]}'


@dataclass(frozen=True)
class _Match:
    key: str
    terms: frozenset[Term]
    integers: tuple[int, ...]

    def mask(self, count: int, column: Columns, has_id: HasId) -> Mask:
        return column(self.key).among(self.terms, self.integers)


@dataclass(frozen=True)
class _Range:
    key: str
    interval: Interval

    def mask(self, count: int, column: Columns, has_id: HasId) -> Mask:
        return column(self.key).within(self.interval)


@dataclass(frozen=True)
class _Ids:
    ids: tuple[Id, ...]

    def mask(self, count: int, column: Columns, has_id: HasId) -> Mask:
        return has_id(self.ids)


@dataclass(frozen=True)
class _Group:
    must: tuple["_Condition", ...]
    should: tuple["_Condition", ...]
    must_not: tuple["_Condition", ...]

    def mask(self, count: int, column: Columns, has_id: HasId) -> Mask:
        should, must = iter(self.should), iter(self.must)
        first = next(should, None) or next(must, None)  # An empty `should` asks for nothing.
        passed = first.mask(count, column, has_id) if first else np.ones(count, np.bool_)
        for condition in should:
            passed |= condition.mask(count, column, has_id)
        for condition in must:
            passed &= condition.mask(count, column, has_id)
        for condition in self.must_not:
            passed &= ~condition.mask(count, column, has_id)
        return passed


_Condition = _Match | _Range | _Ids | _Group


@dataclass(frozen=True)
class Filter:
    """A checked filter. Equal filters hash alike."""

    _root: _Group
    keys: frozenset[str]
    """The payload keys that it reads."""
    source: Mapping[str, Any] = field(compare=False)
    """The filter as it was given."""

    def mask(self, count: int, column: Columns, has_id: HasId) -> Mask:
        """Return which of `count` rows pass, as a new array."""
        return self._root.mask(count, column, has_id)


def parse_filter(where: object, read_id: Callable[[object], Id] = check_id) -> Filter:
    """Check a filter. The error names the place of whatever is wrong or unsupported.

    `read_id` reads each id of a `has_id`, and raises an InputError for a bad one.
    """
    parser = _Parser(read_id)
    source = _fields(where, "filter")
    return Filter(parser.group(source, "filter", 1), frozenset(parser.keys), source)


class _Parser:
    """Walks one filter, and counts what the limits bound."""

    def __init__(self, read_id: Callable[[object], Id]) -> None:
        self.read_id = read_id
        self.keys: set[str] = set()
        self.conditions = 0
        self.values = 0

    def group(self, fields: dict[str, Any], place: str, depth: int) -> _Group:
        if depth > MAX_FILTER_DEPTH:
            raise InputError(f"the filter nests deeper than the limit of {MAX_FILTER_DEPTH} levels")
        _allow(fields, place, _CLAUSES, f"must, should or must_not, as in {_EXAMPLE}")
        return _Group(
            *(self.clause(fields.get(name, ()), f"{place}.{name}", depth) for name in _CLAUSES)
        )

    def clause(self, given: object, place: str, depth: int) -> tuple[_Condition, ...]:
        conditions = given if isinstance(given, list | tuple) else [given]
        self.conditions += len(conditions)
        _limit(self.conditions, MAX_FILTER_CONDITIONS, "conditions")
        return tuple(
            self.condition(condition, f"{place}[{number}]", depth)
            for number, condition in enumerate(conditions)
        )

    def condition(self, given: object, place: str, depth: int) -> _Condition:
        fields = _fields(given, place)
        if "has_id" in fields:
            _allow(fields, place, ("has_id",), "has_id alone")
            ids = self.items(fields["has_id"], f"{place}.has_id")
            return _Ids(tuple(_at(f"{place}.has_id", self.read_id, id_) for id_ in ids))
        if "key" in fields:
            return self.on_key(fields, place)
        _allow(fields, place, _CLAUSES, "a key with match or range, has_id, or an inner filter")
        return self.group(fields, place, depth + 1)

    def on_key(self, fields: dict[str, Any], place: str) -> _Condition:
        _allow(fields, place, ("key", "match", "range"), "match or range")
        key = fields["key"]
        _at(place, parse_path, key)
        self.keys.add(key)
        _limit(len(self.keys), MAX_FILTER_KEYS, "different keys")
        if len(fields) != 2:
            raise InputError(f"{place} needs exactly one of match and range")
        if "range" in fields:
            return _Range(key, _interval(fields["range"], f"{place}.range"))
        return _Match(key, *split_values(self.matched(fields["match"], f"{place}.match")))

    def matched(self, given: object, place: str) -> list[Term]:
        fields = _fields(given, place)
        _allow(fields, place, ("value", "any"), "value or any")
        if len(fields) != 1:
            raise InputError(f"{place} needs exactly one of value and any")
        if "value" in fields:
            return [_term(fields["value"], f"{place}.value")]
        place += ".any"
        return [_term(value, place) for value in self.items(fields["any"], place)]

    def items(self, given: object, place: str) -> list[Any]:
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple | set | frozenset | range):
            raise InputError(f"{place} is {_shown(given)}, expected a list")
        self.values += len(given)
        _limit(self.values, MAX_FILTER_VALUES, "listed values")
        return [_plain(item) for item in given]


def _fields(given: object, place: str) -> dict[str, Any]:
    """Return an object without its nulls, which clients send for what is not set."""
    if not isinstance(given, Mapping):
        raise InputError(f"{place} is {_shown(given)}, expected an object")
    fields = {name: value for name, value in given.items() if value is not None}
    if given and not fields and not set(given) <= {*_CLAUSES, *_BOUNDS, "min_should"}:
        # Read as {}, {"has_id": null} would match, and perhaps delete, every point.
        raise InputError(f"{place}.{next(iter(given))!s:.40} is null")
    return fields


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


def _term(given: object, place: str) -> Term:
    value = _plain(given)
    if isinstance(value, str | int):
        return value if isinstance(value, str | bool) else int(value)
    hint = "; use range for a float" if isinstance(value, float) else ""
    raise InputError(f"{place} has {_shown(value)}, expected a string, integer or boolean{hint}")


def _interval(given: object, place: str) -> Interval:
    fields = _fields(given, place)
    _allow(fields, place, _BOUNDS, "gt, gte, lt or lte")
    bounds: dict[str, float] = {}
    for name in fields:
        bound = _plain(fields[name])
        if isinstance(bound, str):
            raise InputError(
                f"{place}.{name} is {_shown(bound)}: a datetime range is not supported; "
                "store and compare times as numbers"
            )
        if (
            isinstance(bound, bool)
            or not isinstance(bound, int | float)
            or not abs(bound) <= sys.float_info.max
        ):
            raise InputError(f"{place}.{name} is {_shown(bound)}, expected a finite number")
        bounds[name] = bound
    return Interval.of(*map(bounds.get, _BOUNDS))
