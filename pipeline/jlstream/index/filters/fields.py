"""What is read of a payload key: each kind of condition scans a column of its own kind."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Literal, NamedTuple

import numpy as np

from jlstream.arrays import Rows
from jlstream.batch import Payload
from jlstream.index.filters.columns import Column
from jlstream.index.filters.datetimes import microseconds
from jlstream.index.filters.paths import parse_path, reached_by, values_at
from jlstream.index.filters.words import WordColumn

Columns = Mapping["Field", Any]
"""Each field's column, of the class that its kind has."""


class Field(NamedTuple):
    """A key, and the kind of column that is made of it.

    | kind | the column holds |
    |---|---|
    | values | strings, booleans and numbers |
    | datetimes | each string that spells a datetime, as an integer |
    | order | those, and the numbers |
    | sizes | for each value, how many items it has, and as a boolean whether one is null |
    | words | the words of the strings |
    | nested | the `inner` fields of each object in an array |
    """

    key: str
    kind: Literal["values", "datetimes", "order", "sizes", "words", "nested"] = "values"
    inner: frozenset["Field"] = frozenset()

    @property
    def column_count(self) -> int:
        """How many columns it takes, with those within it."""
        return 1 + sum(field.column_count for field in self.inner)

    def read(self, payloads: Sequence[Payload | None]) -> "AnyColumn":
        """Return the column of payloads, which are as JSON decodes them."""
        path, count = parse_path(self.key), len(payloads)
        if self.kind == "nested":
            items = reached_by(path if path[-1] is None else (*path, None), payloads)
            rows = np.array([row for row, item in items if type(item) is dict], np.int64)
            objects = [item for _, item in items if type(item) is dict]
            return NestedColumn(count, rows, {field: field.read(objects) for field in self.inner})
        if self.kind == "sizes":
            return Column.of(count, _sizes(count, reached_by(path, payloads)))
        values = values_at(path, payloads)
        if self.kind == "words":
            return WordColumn.of(count, values)
        if self.kind == "values":
            return Column.of(count, values)
        times = [(row, microseconds(value)) for row, value in values if type(value) is str]
        if self.kind == "datetimes":
            return Column.of(count, times)
        numbers = [pair for pair in values if type(pair[1]) in (int, float)]
        return Column.of(count, dict.fromkeys([*numbers, *times]))  # A row has a place once.


def _sizes(count: int, reached: list[tuple[int, Any]]) -> Iterator[tuple[int, int | bool]]:
    """A row without the key is like one with an empty array."""
    missing = set(range(count)).difference([row for row, _ in reached])
    for row, value in [*reached, *zip(missing, repeat(list[Any]()))]:
        is_array = type(value) is list
        yield row, len(value) if is_array else int(value is not None)
        yield row, None in value if is_array else value is None


@dataclass(frozen=True)
class NestedColumn:
    """The objects in the arrays of `count` rows, as rows of their own.

    Their columns are read together. One that was read later would lack the objects of rows that
    had died meanwhile, and be out of step.
    """

    count: int
    rows: Rows
    """For each object, the row that holds it."""
    columns: Columns

    @classmethod
    def concat(cls, parts: Sequence["NestedColumn"]) -> "NestedColumn":
        """Return the rows of `parts`, one after another."""
        *starts, count = np.cumsum([0, *(part.count for part in parts)]).tolist()
        rows = [part.rows + start for part, start in zip(parts, starts, strict=True)]
        columns = {key: concat([part.columns[key] for part in parts]) for key in parts[0].columns}
        return cls(count, np.concatenate(rows), columns)


AnyColumn = Column | WordColumn | NestedColumn


def concat(columns: Sequence[Any]) -> AnyColumn:
    """Join columns of one field, of which there is at least one."""
    joined: AnyColumn = columns[0].concat(columns) if len(columns) > 1 else columns[0]
    return joined
