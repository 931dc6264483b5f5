"""The approximate side of a part: its codes, and how hard to search them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jlstream.arrays import Rows, Vector
from jlstream.index import steps
from jlstream.index.codes import Codes, Selector
from jlstream.index.copies import Copies
from jlstream.index.lists import Aimed, Lists
from jlstream.index.nibbles import Nibbles
from jlstream.index.space import Space
from jlstream.store.rows import Frame

_ONLY_LIST = np.zeros(1, np.int64)
_TWICE_FOUND = 1.5


@dataclass(frozen=True)
class Probing:
    """A query probes the lists within `margin` of its third best, and `least` at least."""

    least: int = 1
    margin: float = 0.0
    mean: float = 1.0
    growth: float = 0.0
    """For n times as many neighbours, probe n^growth times as many lists."""

    def count(self, costs: Vector) -> int:
        """Return how many lists to probe, given the cost of each."""
        return max(self.least, steps.within(costs, self.margin))


@dataclass(frozen=True)
class Coded:
    """`probing` and `candidates` find the ten nearest at the target recall."""

    frame: Frame
    copies: Copies
    codes: Codes
    lists: Lists | None
    """None when all codes are in one list."""
    by_row: Nibbles | None
    """The codes again, for selective filters, where the store has indexed fields."""
    probing: Probing
    candidates: int
    reach: float = math.inf
    """The distance within which the rows themselves mostly have their ten nearest."""

    @property
    def nbytes(self) -> int:
        """About how much memory it takes."""
        lists = self.lists.centroids.nbytes + self.lists.homes.nbytes if self.lists else 0
        return self.codes.nbytes + lists + (self.by_row.nbytes if self.by_row else 0)

    @cached_property
    def scanned(self) -> float:
        """About how many codes a query reads."""
        return len(self.codes) * (self.probing.mean / len(self.lists) if self.lists else 1)

    @cached_property
    def list_sizes(self) -> Rows:
        """How many codes have each list as their first."""
        assert self.lists is not None
        homes = self.lists.homes[0]
        return steps.tally(homes, self.copies.coded(np.ones(len(homes), bool)), 1, len(self.lists))

    @cached_property
    def _uncentred(self) -> Frame:
        """The centre adds the same to every product, and a query's direction alone ranks them."""
        return Frame(np.zeros_like(self.frame.centre), unit=True)

    def aim(self, query: Vector, space: Space) -> Aimed:
        """Return `query` as the codes see their vectors."""
        whole = steps.framed(query, self._uncentred if space.metric == "dot" else self.frame)
        return Aimed(whole, space.project(whole[None])[0])

    def scan(self, aimed: Aimed, lists: Rows | None, count: int, selector: Selector | None) -> Rows:
        """Return about the nearest `count` places in `lists`, once each, nearest first."""
        if self.lists is None or lists is None:
            return self.codes.scan(aimed.projected, _ONLY_LIST, count, selector)
        if len(self.lists.homes) == 1:
            return self.codes.scan(aimed.projected, lists, count, selector)
        found = self.codes.scan(aimed.projected, lists, math.ceil(_TWICE_FOUND * count), selector)
        return steps.distinct(found, count)
