"""One search: candidates from each part, rescored exactly, and widened where they look short."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Doubles, Rows, Vector
from jlstream.index.calibration import K
from jlstream.index.parts import Part, Selection
from jlstream.index.space import Space
from jlstream.store.rows import RowTable

_WIDER = 3
_NEAR_LISTS = 32  # The nearest 1/32 of the lists show how many rows near a query are selected.
_NOISY_THINNING = 8
_FAR = 1.25
_ROWS_A_NEIGHBOUR = 16
_SCAN_START = 64  # The fixed cost of a scan, in rows rescored.
_NO_ROWS, _NO_COSTS = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True, slots=True)
class Query:
    """The k nearest stored vectors to `vector`, with `effort` times the calibrated work."""

    vector: Vector
    k: int
    table: RowTable
    space: Space
    effort: float = 1.0
    exact: bool = False

    def costs(self, rows: Rows) -> Doubles:
        """Return the exact cost of each row."""
        return self.table.costs(rows, self.vector, self.space.metric)


def search(query: Query, selected: Sequence[tuple[Part, Selection]]) -> tuple[Rows, Doubles]:
    """Return the best rows and their costs, lowest first."""
    scans = [_Scan(query, part, selection) for part, selection in selected if selection.count]
    while True:
        rows, costs = _best([(scan.rows, scan.costs) for scan in scans], query.k)
        bound = costs[-1] if len(costs) == query.k else math.inf
        if not sum(scan.widen(bound) for scan in scans):
            break
    if copies := [found for scan in scans for found in scan.copies(bound)]:
        return _best([(rows, costs), *copies], query.k)
    return rows, costs


def _best(found: Sequence[tuple[Rows, Doubles]], k: int) -> tuple[Rows, Doubles]:
    if len(found) == 1:
        rows, costs = found[0]
    else:
        rows = np.concatenate([_NO_ROWS, *(rows for rows, _ in found)])
        costs = np.concatenate([_NO_COSTS, *(costs for _, costs in found)])
    if len(costs) > 4 * k + 256:
        kept = np.flatnonzero(costs <= np.partition(costs, k - 1)[k - 1])
        rows, costs = rows[kept], costs[kept]
    order = costs.argsort(kind="stable")[:k]
    return rows[order], costs[order]


class _Scan:
    """The candidates of one part. `_places` is None once they are all of its selected rows."""

    def __init__(self, query: Query, part: Part, selection: Selection) -> None:
        self._query, self._part, self._selection = query, part, selection
        self._places: Rows | None = None
        self._ranked: Rows | None = None
        self._probes = 0
        self._stretched = False
        if part.coded is None or query.exact:
            self._rescore(selection.rows)
            return
        self._coded = part.coded
        self._depth = max(1.0, query.k / K)
        self._count = math.ceil(part.coded.effort.candidates * self._depth * query.effort)
        self._run()

    def widen(self, bound: float) -> bool:
        """Search again with more effort if the winners, below `bound`, came late in this search.

        Calibration knows only queries like the stored rows. This catches the others.
        """
        if self._places is None or self._ranked is None:
            return False
        winners = (self.costs < bound).nonzero()[0]
        if len(winners) and self._stretch(bound):
            return True
        late = max(2, self._query.k // 4)
        if len(winners) < late:
            return False
        unprobed = self._probes < len(self._ranked)
        full = len(self._places) == self._count
        more_lists = unprobed and self._in_late_lists(winners) >= late
        more_candidates = full and winners[-late] >= self._count * 0.6
        if more_lists:
            self._probes *= 2
        if more_candidates:
            self._count *= _WIDER
        if more_lists or more_candidates:
            self._run()
            return True
        return False

    def copies(self, bound: float) -> list[tuple[Rows, Doubles]]:
        """Return the rows identical to the candidates within `bound`, with their costs."""
        copies, found = self._selection.copies, []
        if copies and self._places is not None:
            for at in np.flatnonzero(self.costs <= bound):
                if len(others := copies.others(int(self._places[at]), self._query.k)):
                    rows = self._part.rows[others]
                    found.append((rows, self._query.costs(rows)))
        return found

    def _stretch(self, bound: float) -> bool:
        """The map's error grows with distance, so a query far from all rows needs more."""
        if self._stretched:
            return False
        self._stretched = True
        excess = self._query.space.distance(bound) / self._coded.effort.reach
        if excess < _FAR:
            return False
        excess = min(excess, 1e3)
        self._count = math.ceil(self._count * excess**3)
        self._probes = math.ceil(self._probes * excess**3)
        self._run()
        return True

    def _in_late_lists(self, winners: Rows) -> int:
        assert self._places is not None and self._ranked is not None
        late = set(self._ranked[self._probes * 3 // 5 + 1 : self._probes].tolist())
        return sum(number in late for number in self._coded.lists[self._places[winners]].tolist())

    def _run(self) -> None:
        coded, selection, space = self._coded, self._selection, self._query.space
        # A code is an eighth of the bytes of as many floats, and is read in order.
        share = coded.effort.probes / coded.codes.list_count
        scanning = len(self._part.rows) * share * space.dim / (12 * space.width)
        if selection.distinct <= 1.5 * self._count + _SCAN_START + scanning:
            self._take_all()
            return
        if self._ranked is None:
            self._aimed = coded.aim(self._query.vector, space)
            self._ranked = coded.codes.ranked_lists(self._aimed)
            self._probes = self._first_probes(self._ranked)
        lists = self._ranked[: self._probes]
        places = coded.codes.scan(self._aimed, lists, self._count, selection.selector)
        if len(places) < self._query.k:  # Thin lists, or a query for which all codes tie.
            self._take_all()
        else:
            self._take(places)

    def _take_all(self) -> None:
        self._ranked = None
        self._take(np.flatnonzero(self._selection.coded_mask) if self._selection.copies else None)

    def _first_probes(self, ranked: Rows) -> int:
        """The fewer of the nearby rows are selected, the deeper the neighbours lie."""
        effort = self._coded.effort
        probes: float = effort.probes * self._query.effort * self._depth**effort.growth
        if self._selection.whole or probes >= len(ranked):
            return math.ceil(probes)
        selected = self._selection.list_sizes[ranked].cumsum()
        near = len(ranked) // _NEAR_LISTS
        thinning = (self._coded.list_sizes[ranked[: near + 1]].sum() + 1) / (selected[near] + 1)
        if thinning > _NOISY_THINNING:
            self._count = math.ceil(self._count * (thinning / _NOISY_THINNING) ** effort.growth)
        share = selected[-1] * probes / len(ranked)
        least = max(share, _ROWS_A_NEIGHBOUR * K * self._depth)
        deeper = math.ceil(probes * max(1, thinning) ** effort.growth)
        return max(deeper, int(selected.searchsorted(least)) + 1)

    def _take(self, places: Rows | None) -> None:
        self._places, copies = places, self._selection.copies
        if places is None:
            self._rescore(self._selection.rows)
        else:
            self._rescore(self._part.rows[copies.stand_ins(places) if copies else places])

    def _rescore(self, rows: Rows) -> None:
        self.rows, self.costs = rows, self._query.costs(rows)
