"""An index as one immutable value: FAISS crashes on an add beside a search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jlstream.arrays import Rows
from jlstream.index.parts import Part, Segment


@dataclass(frozen=True)
class Index:
    """Sealed segments, and a tail of new rows that is searched exactly."""

    segments: tuple[Segment, ...]
    tail: Part

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Every part that has rows."""
        sealed = [part for segment in self.segments for part in segment.parts]
        return (*sealed, self.tail) if len(self.tail.rows) else tuple(sealed)

    @property
    def nbytes(self) -> int:
        """About how much memory the index takes."""
        return sum(part.nbytes for part in self.parts)

    def changed(self, added: Rows, removed: Rows) -> "Index":
        """Return the index after a commit. `added` is ascending, and above every row here."""
        segments, tail = self.segments, self.tail
        if len(added):
            rows = np.concatenate([tail.rows, added])
            live = np.concatenate([tail.live, np.ones(len(added), bool)])
            tail = replace(tail, rows=rows, live=live)
        if len(removed):
            removed = np.sort(removed)
            segments = tuple(segment.without(removed) for segment in segments)
            tail = tail.without(removed)
        return Index(segments, tail)

    def sealed(self, count: int, built: Segment) -> "Index":
        """Return the index with `built` in place of the first `count` rows of the tail."""
        tail = self.tail
        built = built.without(tail.rows[:count][~tail.live[:count]])
        return Index(_with(self.segments, built), Part(tail.rows[count:], tail.live[count:]))

    def merged(self, sources: Sequence[Segment], built: Segment) -> "Index":
        """Return the index with `built` in place of `sources`, less what has died since."""
        now = {segment.name: segment for segment in self.segments}
        died = [
            then.rows[then.live & ~part.live]
            for source in sources
            for then, part in zip(source.parts, now.pop(source.name).parts, strict=True)
        ]
        built = built.without(np.sort(np.concatenate(died)))
        return Index(_with(tuple(now.values()), built), self.tail)


def _with(segments: tuple[Segment, ...], built: Segment) -> tuple[Segment, ...]:
    return (*segments, built) if built.parts else segments
