"""Building a segment from stored rows. Only its lists and ranges depend on the data."""

import math
from dataclasses import replace

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.index.calibration import Trial
from jlstream.index.codes import Codes, Pause, one_thread
from jlstream.index.copies import Copies
from jlstream.index.parts import Coded, Effort, Part, Segment
from jlstream.index.scales import by_scale
from jlstream.index.space import Space
from jlstream.store.rows import Frame, RowTable

EXACT_ROWS = 256
"""Up to this many rows, an exact scan is as quick as codes."""

_LISTED_ROWS = 8192
_LISTS_A_ROOT = 2.0
_SAMPLE_A_LIST = 32
_RANGE_SAMPLE = 256
_BLOCK_BYTES = 4 << 20
_BLOCK_ROWS = 4096
_TRIAL_BYTES = 16 << 20
_TRIAL_QUERIES = 32, 1024


def build(
    table: RowTable,
    rows: Rows,
    space: Space,
    *,
    quick: bool = False,
    pause: Pause = lambda rows: None,
) -> Segment:
    """Return a segment of the ascending `rows`. A `quick` one has no lists to train."""
    if len(rows) <= EXACT_ROWS:
        return Segment((Part.of(rows),) if len(rows) else ())
    builder = _Builder(table, space, quick, pause, np.random.default_rng(len(rows)))
    with one_thread():
        groups = by_scale(table, rows, space, builder.random)
        return Segment(tuple(builder.part(*group) for group in groups))


class _Builder:
    def __init__(
        self, table: RowTable, space: Space, quick: bool, pause: Pause, random: np.random.Generator
    ) -> None:
        self.table, self.space, self.quick, self.pause = table, space, quick, pause
        self.random = random
        self.block = space.rows_in(_BLOCK_BYTES, _BLOCK_ROWS)
        self.products = space.metric == "dot"

    def part(self, rows: Rows, frame: Frame, marks: Doubles) -> Part:
        if len(rows) <= EXACT_ROWS:
            return Part.of(rows)
        copies = Copies.find(self.table, rows, marks, self.block)
        places = np.flatnonzero(copies.coded(np.ones(len(rows), bool)))
        codes = self._trained(rows[places], frame)
        trial = self._trial(rows, places, frame)
        for start in range(0, len(places), self.block):
            some = places[start : start + self.block]
            self.pause(len(some))
            block = self.table.gather(rows[some], frame)
            codes.add(self.space.project(block), some)
            trial.see(some, block)
        everything = Effort(len(places), codes.list_count, 0.0)
        coded = Coded(frame, codes, codes.lists(len(rows)), copies, everything)
        if len(places) > EXACT_ROWS // 4:
            effort = trial.effort(coded, self.table, rows, self.space, self.pause)
            coded = replace(coded, effort=effort)
        return Part.of(rows, coded)

    def _trained(self, rows: Rows, frame: Frame) -> Codes:
        listed = len(rows) >= _LISTED_ROWS and not self.quick
        lists = round(_LISTS_A_ROOT * math.sqrt(len(rows))) if listed else 1
        size = min(len(rows), max(_RANGE_SAMPLE, _SAMPLE_A_LIST * lists))
        chosen = self.random.choice(rows, size, replace=False)
        sample = np.empty((size, self.space.dim), np.float32)
        for start in range(0, size, self.block):
            block = self.table.gather(chosen[start : start + self.block], frame)
            sample[start : start + self.block] = self.space.project(block)
        return Codes.trained(sample, lists, products=self.products, pause=self.pause)

    def _trial(self, rows: Rows, places: Rows, frame: Frame) -> Trial:
        least, most = _TRIAL_QUERIES
        count = least if self.quick else max(least, min(most, len(places) // 64))
        count = min(len(places), self.space.rows_in(_TRIAL_BYTES, count))
        chosen = self.random.choice(places, count, replace=False)
        if self.products:  # A query's direction alone ranks products, and it is not centred.
            frame = Frame(np.zeros(self.space.width), unit=True)
        queries: Matrix = self.table.gather(rows[chosen], frame)
        return Trial(chosen, queries, products=self.products)
