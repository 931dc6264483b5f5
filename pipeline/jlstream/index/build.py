"""Building a segment from stored rows. Only its lists and ranges depend on the data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.index.calibration import Trial
from jlstream.index.coded import Coded, Probing
from jlstream.index.codes import Codes, Pause, one_thread
from jlstream.index.copies import Copies
from jlstream.index.lists import Assigner, Lists
from jlstream.index.nibbles import Nibbles
from jlstream.index.parts import Part, Segment
from jlstream.index.scales import by_scale
from jlstream.index.space import Space
from jlstream.store.rows import Frame, RowTable

EXACT_ROWS = 256
"""Up to this many rows, an exact scan is as quick as codes."""

_LISTED_ROWS = 8192
_SMALL_ROWS = 40_000
_LISTS_A_ROOT = 1.5
_SAMPLE_A_LIST = 32
_RANGE = 2.6  # In standard deviations: about the best 16 even steps for a normal law.
_RANGE_SAMPLE = 256
_LONG_SCAN_SHARE = 0.12
_LONG_SCAN_BYTES = 1 << 20
_WORTH_TWO_LISTS = 0.75
_WHOLE_PRODUCTS = 100_000_000_000
_BLOCK_BYTES = 4 << 20
_BLOCK_ROWS = 4096
_TRIAL_BYTES = 16 << 20
_TRIAL_QUERIES = 32, 768, 2048
_TRIAL_PRODUCTS = 100_000_000_000


def build(
    table: RowTable,
    rows: Rows,
    space: Space,
    *,
    quick: bool = False,
    earlier: Coded | None = None,
    pause: Pause = lambda rows: None,
) -> Segment:
    """Return a segment of the ascending `rows`.

    A `quick` one has no lists to train. If its rows are like those of `earlier`, another quick
    part, it takes over that one's calibration.
    """
    if len(rows) <= EXACT_ROWS:
        return Segment((Part.of(rows),) if len(rows) else ())
    builder = _Builder(table, space, quick, pause, np.random.default_rng(len(rows)))
    with one_thread():
        groups = by_scale(table, rows, space, builder.random)
        return Segment(tuple(builder.part(*group, earlier) for group in groups))


class _Builder:
    def __init__(
        self, table: RowTable, space: Space, quick: bool, pause: Pause, random: np.random.Generator
    ) -> None:
        self.table, self.space, self.quick, self.pause = table, space, quick, pause
        self.random = random
        self.block = space.rows_in(_BLOCK_BYTES, _BLOCK_ROWS)
        self.products = space.metric == "dot"

    def part(self, rows: Rows, frame: Frame, marks: Doubles, earlier: Coded | None) -> Part:
        if len(rows) <= EXACT_ROWS:
            return Part.of(rows)
        copies = Copies.find(self.table, rows, marks, self.block)
        places = np.flatnonzero(copies.coded(np.ones(len(rows), bool)))
        listed = len(places) >= _LISTED_ROWS and not self.quick
        size = min(self.block, _RANGE_SAMPLE) * (8 if listed else 1)
        ranges = _ranges(self._sample(rows[places], frame, size, whole=False))
        if len(places) <= EXACT_ROWS // 4:
            return Part.of(rows, self._flat(rows, places, frame, copies, ranges, None))
        if earlier and _alike(frame, earlier.frame):
            coded = self._flat(rows, places, frame, copies, ranges, None)
            more = max(1, len(places) / len(earlier.codes)) ** 0.5
            candidates = math.ceil(more * earlier.candidates)
            return Part.of(rows, replace(coded, candidates=candidates, reach=earlier.reach))
        trial = self._trial(rows, places, frame)
        coded = (self._listed if listed else self._flat)(rows, places, frame, copies, ranges, trial)
        return Part.of(rows, trial.calibrated(coded, self.table, rows, self.space, self.pause))

    def _flat(
        self,
        rows: Rows,
        places: Rows,
        frame: Frame,
        copies: Copies,
        ranges: Matrix,
        trial: Trial | None,
    ) -> Coded:
        codes = Codes.empty(ranges, 1, products=self.products)
        for some, block in self._read(rows, places, frame, trial):
            codes.add(self.space.project(block), some, 0)
        return Coded(frame, copies, codes, None, None, Probing(), len(places))

    def _listed(
        self, rows: Rows, places: Rows, frame: Frame, copies: Copies, ranges: Matrix, trial: Trial
    ) -> Coded:
        space, count = self.space, round(_LISTS_A_ROOT * math.sqrt(len(places)))
        # Lists of whole vectors are a quarter quicker to search, but cost more to build.
        whole = space.width <= 2 * space.dim + 1 and len(places) > _SMALL_ROWS
        whole &= len(places) * count * space.width <= _WHOLE_PRODUCTS
        sample = self._sample(rows[places], frame, _SAMPLE_A_LIST * count, whole=whole)
        assigner = Assigner(sample, count, self.pause)
        del sample
        homes = np.zeros((2, len(rows)), np.uint16)
        for some, block in self._read(rows, places, frame, trial):
            homes[:, some] = assigner.homes(block if whole else space.project(block))
        codes = Codes.empty(ranges, count, products=self.products)
        by_row = (
            Nibbles.empty(len(rows), ranges, products=self.products) if space.filtered else None
        )
        coded = Coded(frame, copies, codes, None, by_row, Probing(), len(places))
        lists = Lists.of(assigner.centroids, homes, products=self.products)
        coded = self._with_lists(coded, lists, trial, rows)
        self._fill_lists(coded, rows, places)
        return replace(coded, codes=codes.compacted()) if len(places) > _SMALL_ROWS else coded

    def _read(
        self, rows: Rows, places: Rows, frame: Frame, trial: Trial | None
    ) -> Iterator[tuple[Rows, Matrix]]:
        for some in self._blocks(places):
            self.pause(len(some))
            block = self.table.gather(rows[some], frame)
            if trial:
                trial.see(some, block)
            yield some, block

    def _blocks(self, values: Rows) -> Iterator[Rows]:
        return (values[start : start + self.block] for start in range(0, len(values), self.block))

    def _sample(self, rows: Rows, frame: Frame, size: int, *, whole: bool) -> Matrix:
        chosen = self.random.choice(rows, min(size, len(rows)), replace=False)
        if whole:
            return self.table.gather(chosen, frame)
        sample = np.empty((len(chosen), self.space.dim), np.float32)
        for at in self._blocks(np.arange(len(chosen))):
            sample[at] = self.space.project(self.table.gather(chosen[at], frame))
        return sample

    def _with_lists(self, coded: Coded, twice: Lists, trial: Trial, rows: Rows) -> Coded:
        """A second list for each row doubles the codes, so it has to save much of a long scan."""
        queries = self.table.gather(rows[trial.places])
        aimed = [coded.aim(query, self.space) for query in queries]
        once = replace(twice, homes=twice.homes[:1].copy())
        probing = trial.probing(once, aimed, self.space.target_recall)
        share = probing.mean / len(once)
        if share > _LONG_SCAN_SHARE and share * len(rows) * self.space.dim / 2 > _LONG_SCAN_BYTES:
            fewer = trial.probing(twice, aimed, self.space.target_recall)
            if 2 * fewer.mean < _WORTH_TWO_LISTS * probing.mean:
                return replace(coded, lists=twice, probing=fewer)
        return replace(coded, lists=once, probing=probing)

    def _fill_lists(self, coded: Coded, rows: Rows, places: Rows) -> None:
        assert coded.lists is not None
        homes = coded.lists.homes[:, places].ravel()
        members = places[homes.argsort(kind="stable") % len(places)]
        for number, listed in enumerate(np.split(members, np.bincount(homes).cumsum()[:-1])):
            self.pause(0)
            for some in self._blocks(listed):
                projected = self.space.project(self.table.gather(rows[some], coded.frame))
                coded.codes.add(projected, some, number)
                if coded.by_row:
                    coded.by_row.put(some, projected)

    def _trial(self, rows: Rows, places: Rows, frame: Frame) -> Trial:
        least, usual, most = _TRIAL_QUERIES
        affordable = max(usual, _TRIAL_PRODUCTS // (len(places) * self.space.width))
        # Small segments are soon merged again, and a rough calibration errs on the safe side.
        worthwhile = len(places) // (48 if len(places) > _SMALL_ROWS else 192)
        count = least if self.quick else max(least, min(most, affordable, worthwhile))
        count = min(len(places), self.space.rows_in(_TRIAL_BYTES, count))
        chosen = self.random.choice(places, count, replace=False)
        if self.products:  # A query's direction alone ranks products, and it is not centred.
            frame = Frame(np.zeros(self.space.width), unit=True)
        queries: Matrix = self.table.gather(rows[chosen], frame)
        return Trial(chosen, queries, products=self.products)


def _ranges(sample: Matrix) -> Matrix:
    spread, middle = sample.std(axis=0), sample.mean(axis=0)
    reach = _RANGE * np.maximum(spread, spread.max() / 8 or 1)
    return np.stack([middle - reach, middle + reach])


def _alike(one: Frame, other: Frame) -> bool:
    """Whether two frames have about the same scale, and centres well within it."""
    apart = np.linalg.norm(one.centre - other.centre) * one.scale
    return bool(0.8 < one.scale / other.scale < 1.25 and apart < 0.4)
