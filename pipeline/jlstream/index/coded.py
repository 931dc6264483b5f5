"""The approximate side of a part: its codes, and how hard to search them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jlstream.arrays import Rows, Vector
from jlstream.index.codes import Codes, Selector
from jlstream.index.copies import Copies
from jlstream.index.lists import Aimed, Lists
from jlstream.index.nibbles import Nibbles
from jlstream.index.space import Space
from jlstream.store.rows import Frame

_FARTHEST = 1e3  # Beyond this many scales from the centre, only a query's direction matters.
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

    def count(self, ascending: Vector) -> int:
        """Return how many lists to probe, given their costs."""
        return max(self.least, int(ascending.searchsorted(ascending[2] + self.margin, "right")))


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
        homes = homes[self.copies.coded(np.ones(len(homes), bool))]
        return np.bincount(homes, minlength=len(self.lists))

    def aim(self, query: Vector, space: Space) -> Aimed:
        """Return `query` as the codes see their vectors."""
        frame, values = self.frame, query.astype(np.float64)
        if space.metric != "l2":
            values /= math.sqrt(values.dot(values)) or 1
        if space.metric != "dot":  # The centre adds the same to every product.
            values -= frame.centre
            values *= min(frame.scale, _FARTHEST / (math.sqrt(values.dot(values)) or 1))
        whole = values.astype(np.float32)
        return Aimed(whole, space.project(whole[None])[0])

    def scan(self, aimed: Aimed, lists: Rows | None, count: int, selector: Selector | None) -> Rows:
        """Return about the nearest `count` places in `lists`, once each, nearest first."""
        if self.lists is None or lists is None:
            return self.codes.scan(aimed.projected, _ONLY_LIST, count, selector)
        if len(self.lists.homes) == 1:
            return self.codes.scan(aimed.projected, lists, count, selector)
        found = self.codes.scan(aimed.projected, lists, math.ceil(_TWICE_FOUND * count), selector)
        return np.fromiter(dict.fromkeys(found.tolist()), np.int64)[:count]
