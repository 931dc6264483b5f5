"""The conditions of a filter. Each one's `mask` says which of `count` rows pass, in a new array."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from jlstream.arrays import Mask
from jlstream.batch import Id
from jlstream.index.filters.columns import Column, Interval, Term
from jlstream.index.filters.fields import Columns, Field, NestedColumn
from jlstream.index.filters.words import TextMatch, WordColumn

HasId = Callable[[Sequence[Id]], Mask]


class Condition(Protocol):
    """Immutable. Equal conditions hash alike."""

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask: ...


@dataclass(frozen=True)
class Match:
    """A value is one of these or, with `outside`, is none of them."""

    field: Field
    terms: frozenset[Term]
    integers: tuple[int, ...] = ()
    outside: bool = False

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        column: Column = columns[self.field]
        return (column.outside if self.outside else column.among)(self.terms, self.integers)


@dataclass(frozen=True)
class Range:
    """A number, a datetime or a count of items is in the interval."""

    field: Field
    interval: Interval

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        column: Column = columns[self.field]
        return column.within(self.interval)


@dataclass(frozen=True)
class Text:
    """A string holds the words."""

    field: Field
    words: tuple[str, ...]
    match: TextMatch

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        column: WordColumn = columns[self.field]
        return column.holding(self.words, self.match)


@dataclass(frozen=True)
class Ids:
    """The point has one of the ids."""

    ids: tuple[Id, ...]

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        return has_id(self.ids)


@dataclass(frozen=True)
class Nested:
    """An object in an array passes the inner filter. An object has no id."""

    field: Field
    inner: Condition

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        column: NestedColumn = columns[self.field]
        objects, passed = len(column.rows), np.zeros(count, np.bool_)
        found = self.inner.mask(objects, column.columns, lambda _: np.zeros(objects, np.bool_))
        passed[column.rows[found]] = True
        return passed


@dataclass(frozen=True)
class MinShould:
    """At least `least` of the conditions hold."""

    least: int
    conditions: tuple[Condition, ...]

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        holding = np.zeros(count, np.int16)
        for condition in self.conditions:
            holding += condition.mask(count, columns, has_id)
        return holding >= self.least


@dataclass(frozen=True)
class Clauses:
    """All of `must` hold, one of `should` if there is any, and none of `must_not`."""

    must: tuple[Condition, ...] = ()
    should: tuple[Condition, ...] = ()
    must_not: tuple[Condition, ...] = ()

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        should, must = iter(self.should), iter(self.must)
        first = next(should, None) or next(must, None)
        passed = first.mask(count, columns, has_id) if first else np.ones(count, np.bool_)
        for condition in should:
            passed |= condition.mask(count, columns, has_id)
        for condition in must:
            passed &= condition.mask(count, columns, has_id)
        for condition in self.must_not:
            passed &= ~condition.mask(count, columns, has_id)
        return passed


@dataclass(frozen=True)
class Filter:
    """A checked filter. Equal filters hash alike."""

    _root: Clauses
    fields: frozenset[Field]
    """Those whose columns it scans."""
    source: Mapping[str, Any] = field(compare=False)
    """The filter as it was given."""

    def mask(self, count: int, columns: Columns, has_id: HasId) -> Mask:
        """Return which of `count` rows pass, as a new array."""
        return self._root.mask(count, columns, has_id)

    def __and__(self, other: "Filter") -> "Filter":
        source = {"must": [self.source, other.source]}
        return Filter(Clauses((self._root, other._root)), self.fields | other.fields, source)
