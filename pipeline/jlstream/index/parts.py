"""The immutable pieces of an index. A segment has a part for each scale of its data."""

import secrets
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.index.coded import Coded
from jlstream.index.codes import Selector
from jlstream.index.columns import Column
from jlstream.index.filters import Filter
from jlstream.index.steps import marked, tally

_SAMPLED_A_LIST = 4


class Selection:
    """The rows of a part that a search may return, and what a scan needs to know of them."""

    def __init__(self, rows: Rows, mask: Mask, coded: Coded | None) -> None:
        self._rows = rows
        self.mask = mask
        self.count = int(np.count_nonzero(mask))
        self.whole = self.count == len(mask)
        self.copies = coded.copies.among(mask) if coded and coded.copies else None
        self.coded_mask = self.copies.coded(mask) if self.copies else mask
        self.distinct = int(np.count_nonzero(self.coded_mask)) if self.copies else self.count
        self._coded = coded

    @cached_property
    def rows(self) -> Rows:
        """The selected rows, ascending."""
        return self._rows if self.whole else self._rows[marked(self.mask, self.count)]

    @cached_property
    def selector(self) -> Selector | None:
        """The selection for FAISS."""
        return None if self.whole else Selector(self.coded_mask)

    @cached_property
    def coded_places(self) -> Rows:
        """The places whose codes stand for the selected rows."""
        return marked(self.coded_mask, self.distinct)

    @cached_property
    def list_sizes(self) -> Rows:
        """About how many selected codes have each list as their first."""
        assert self._coded is not None and self._coded.lists is not None
        lists = self._coded.lists
        step = max(1, self.distinct // (_SAMPLED_A_LIST * len(lists))) | 1
        return tally(lists.homes[0], self.coded_mask, step, len(lists))


@dataclass(frozen=True)
class Part:
    """Rows that are searched together: through codes, or exactly when `coded` is None."""

    rows: Rows
    """Ascending. A row's index here is its *place*."""
    live: Mask
    coded: Coded | None = None
    columns: dict[str, tuple[int, Column]] = field(default_factory=dict)
    """Payload columns, with the version they were read at. Later parts of these rows share it."""
    filtered: dict[Filter, Selection] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, rows: Rows, coded: Coded | None = None) -> "Part":
        """Return a part whose rows are all live."""
        return cls(rows, np.ones(len(rows), bool), coded)

    @cached_property
    def selection(self) -> Selection:
        """The live rows."""
        return Selection(self.rows, self.live, self.coded)

    @property
    def nbytes(self) -> int:
        """About how much memory the part takes."""
        coded = self.coded.nbytes if self.coded else 0
        return self.rows.nbytes + self.live.nbytes + coded

    def places(self, rows: Rows) -> Rows:
        """Return the places of those of the ascending `rows` that are here."""
        if len(self.rows):
            rows = rows[rows.searchsorted(self.rows[0]) : rows.searchsorted(self.rows[-1] + 1)]
        places = self.rows.searchsorted(rows if len(self.rows) else rows[:0])
        return places.compress(self.rows[places] == rows[: len(places)])

    def without(self, rows: Rows) -> "Part":
        """Return the part with the ascending `rows` dead."""
        places = self.places(rows)
        if not len(places):
            return self
        live = self.live.copy()
        live[places] = False
        return replace(self, live=live)


@dataclass(frozen=True)
class Segment:
    """What one seal or merge built."""

    parts: tuple[Part, ...]
    name: str = field(default_factory=lambda: secrets.token_hex(8))

    @cached_property
    def count(self) -> int:
        """How many rows are live."""
        return sum(int(np.count_nonzero(part.live)) for part in self.parts)

    @property
    def size(self) -> int:
        """How many rows there are, live or dead."""
        return sum(len(part.rows) for part in self.parts)

    def rows(self) -> Rows:
        """Return the live rows, ascending."""
        return np.sort(np.concatenate([part.rows[part.live] for part in self.parts]))

    def without(self, rows: Rows) -> "Segment":
        """Return the segment with the ascending `rows` dead."""
        parts = tuple(part.without(rows) for part in self.parts)
        same = all(new is old for new, old in zip(parts, self.parts, strict=True))
        return self if same else Segment(parts, self.name)
