"""Identical vectors share one code, so that a crowd of them cannot fill a list of candidates."""

from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Doubles, Mask, Rows
from jlstream.store.rows import RowTable


@dataclass(frozen=True)
class Copies:
    """The places that have an identical twin, each beside its leader: the one with the code."""

    leaders: Rows
    """Ascending."""
    members: Rows

    @classmethod
    def find(cls, table: RowTable, rows: Rows, marks: Doubles, block: int) -> "Copies":
        """Group `rows`, comparing only those with equal `marks`."""
        _, first, groups = np.unique(marks, return_index=True, return_inverse=True)
        leaders = first[groups]
        followers = np.flatnonzero(leaders != np.arange(len(rows)))
        equal = np.zeros(len(followers), bool)
        for start in range(0, len(followers), block):
            some = followers[start : start + block]
            same = table.gather(rows[some]) == table.gather(rows[leaders[some]])
            equal[start : start + block] = same.all(axis=1)
        members = np.union1d(followers[equal], leaders[followers[equal]])
        members = members[leaders[members].argsort(kind="stable")]
        return cls(leaders[members], members)

    def __len__(self) -> int:
        return len(self.members)

    def among(self, mask: Mask) -> "Copies":
        """Return the members within `mask`. Their leaders need not be."""
        kept = mask[self.members]
        return Copies(self.leaders[kept], self.members[kept])

    def coded(self, mask: Mask) -> Mask:
        """Return the places whose codes stand for `mask`, which holds every member."""
        coded = mask.copy()
        coded[self.members] = False
        coded[self.leaders] = True
        return coded

    def stand_ins(self, places: Rows) -> Rows:
        """Replace each leader by the first of its members."""
        at = self.leaders.searchsorted(places)
        led = self.leaders.take(at, mode="clip") == places
        return np.where(led, self.members.take(at, mode="clip"), places)

    def others(self, place: int, most: int) -> Rows:
        """Return the members of the leader `place` beyond its stand-in."""
        start, stop = self.leaders.searchsorted([place, place + 1])
        return self.members[start + 1 : min(stop, start + 1 + most)]
