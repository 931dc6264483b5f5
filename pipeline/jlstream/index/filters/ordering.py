"""`order_by`: rows in the order of the numbers and datetimes that a key holds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.index.filters.columns import Column, Interval
from jlstream.index.filters.fields import Field

SpanColumns = Sequence[tuple[range, Column]]
"""The columns of `OrderBy.field`, each after the rows that it covers."""


class OrderBy(NamedTuple):
    """A row comes once for each different value. A datetime counts as its microseconds."""

    key: str
    descending: bool = False
    start: float | None = None
    """The first value to take. It may be an integer that no float holds."""

    @property
    def field(self) -> Field:
        """The field whose columns it scans."""
        return Field(self.key, "order")

    def rank(self, value: float) -> float:
        """Return what rises along the order."""
        return -value if self.descending else value

    def first(
        self, columns: SpanColumns, allowed: Callable[[Rows], Mask], limit: int
    ) -> list[tuple[float, int]]:
        """Return the first `limit` pairs of a value and an allowed row. Ties fall anyhow."""
        low, high = (None, self.start) if self.descending else (self.start, None)
        interval, found = Interval.of(None, low, None, high), list[tuple[float, int]]()
        for span, column in columns:
            for rows, values in column.numbers(interval):
                kept = np.flatnonzero(allowed(rows + span.start))
                if len(kept) > limit:
                    ranks = values[kept].argpartition(-limit if self.descending else limit)
                    kept = kept[ranks[-limit:] if self.descending else ranks[:limit]]
                found += zip(values[kept].tolist(), (rows[kept] + span.start).tolist(), strict=True)
            found.sort(key=lambda pair: self.rank(pair[0]))
            del found[limit:]
        return found


def rows_holding(columns: SpanColumns, value: float) -> Rows:
    """Return the rows that hold `value`, live or not."""
    only = Interval.of(None, value, None, value)
    return np.concatenate([np.flatnonzero(one.within(only)) + span.start for span, one in columns])
