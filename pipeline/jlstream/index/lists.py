"""Numbered inverted lists, with the table through which native code reaches them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Matrix, Rows
from jlstream.index.inverted_list import InvertedList
from jlstream.index.space import Space

_COUNTS = "address", "capacity", "length", "kind", "strays"
ENTRY = np.dtype([*((name, np.int64) for name in _COUNTS), ("squares", np.float64)])
"""`squares` sums the squared residuals of a list's rows, and `strays` counts its recent strays."""

STRAY = 1.6
"""A stray lies this many times as far from its centroid as is usual there."""

_ROOM = 1.25  # A repacked list is a fifth empty: at most four copies a row, for 12% of memory.


class ListKind(IntEnum):
    """An IDENTICAL list holds copies of its centroid alone. A RETIRED one has been split."""

    ORDINARY = 0
    IDENTICAL = 1
    RETIRED = 2


@dataclass
class Lists:
    """Only a `copy` is changed, and never once searches can see it.

    A copy shares its buffers, and appends behind the lengths that searches of the original read.
    So a value may have one successor only: a second copy writes over the first one's rows.
    """

    space: Space
    entries: NDArray[np.void]
    members: list[InvertedList | None]

    @classmethod
    def empty(cls, space: Space) -> "Lists":
        """Return no lists."""
        return cls(space, np.empty(0, ENTRY), [])

    def __getitem__(self, number: int) -> InvertedList:
        found = self.members[number]
        assert found is not None
        return found

    @property
    def in_use(self) -> Rows:
        """The numbers of the lists that are not retired."""
        return np.flatnonzero(self.entries["kind"] != ListKind.RETIRED)

    @property
    def nbytes(self) -> int:
        """The memory of the buffers."""
        return sum(member.buffer.nbytes for member in self.members if member)

    def rows(self, number: int) -> Rows:
        """Return the rows of a list, dead ones too."""
        return self[number].rows[: self.entries["length"][number]]

    def copy(self) -> "Lists":
        """Return lists that may be changed."""
        return Lists(self.space, self.entries.copy(), self.members.copy())

    def without_retired(self) -> "Lists":
        """Return the lists in use, numbered anew."""
        used = self.in_use
        return Lists(self.space, self.entries[used], [self.members[at] for at in used.tolist()])

    def create(
        self, centroids: Matrix, projected: Matrix, kinds: Sequence[ListKind], rows: int
    ) -> Rows:
        """Add empty lists that each expect about `rows` rows, and return their numbers."""
        first, entries = len(self.members), []
        for centroid, projection, kind in zip(centroids, projected, kinds, strict=True):
            new = InvertedList(self.space, int(_ROOM * rows))
            new.centroid[:], new.projected[: self.space.dim] = centroid, projection
            self.members.append(new)
            entries.append((new.address, new.capacity, 0, kind, 0, 0.0))
        self.entries = np.frombuffer(
            bytearray(self.entries.tobytes() + np.array(entries, ENTRY).tobytes()), ENTRY
        )
        return np.arange(first, len(self.members))

    def repack(self, number: int, kept: Mask, coming: int = 0) -> None:
        """Move the `kept` rows of a list to a new buffer, with room for those `coming` and more."""
        count, entry = int(np.count_nonzero(kept)), self.entries[number]
        new = self[number].repacked(self.space, kept, int(_ROOM * (count + coming)))
        entry["squares"] *= count / max(1, len(kept))
        entry["address"], entry["capacity"], entry["length"] = new.address, new.capacity, count
        self.members[number] = new

    def retire(self, number: int) -> None:
        """Let go of a list. Its number stays taken."""
        self.members[number] = None
        self.entries[number] = 0, 0, 0, ListKind.RETIRED, 0, 0.0


@dataclass(frozen=True)
class CodedRows:
    """The lists of an index, of the stored vectors times `scale`, which is a power of two.

    The `directory` is one more list, whose row i is the centroid of list i. So finding the
    nearest lists is a scan of codes too.
    """

    lists: Lists
    directory: Lists
    scale: float
