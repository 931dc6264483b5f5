"""The candidates of one part: found by codes, rescored exactly, widened where they look short."""

import math
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Doubles, Rows, Vector
from jlstream.index import steps
from jlstream.index.calibration import LEAST_CANDIDATES, K
from jlstream.index.lists import Aimed
from jlstream.index.parts import Part, Selection
from jlstream.index.space import Space
from jlstream.store.rows import RowTable

_WIDER = 3
_LATE = 0.6
_FAR = 1.25
_MINOR_SHARE = 0.1  # A part with less of the rows is expected to hold a winner or two at most.
_MINOR_CANDIDATES = 0.35
_NEAR_LISTS = 32  # The nearest 1/32 of the lists show how many rows near a query are selected.
_THINNED_CANDIDATES = 0.15
_ROWS_A_NEIGHBOUR = 16
_SCAN_START = 64  # The fixed cost of a scan, in rows rescored.


class Query(NamedTuple):
    """The k nearest stored vectors to `vector`, with `effort` times the calibrated work."""

    vector: Vector
    k: int
    table: RowTable
    space: Space
    effort: float = 1.0
    exact: bool = False


class Scan:
    """`rows` and `costs` are the candidates, in the order of their codes."""

    _places: Rows | None = None
    _approximate = False
    _aimed: Aimed | None = None
    _list_costs: Vector | None = None
    _probed: Rows | None = None
    _probes = 0
    _stretched = False

    def __init__(self, query: Query, part: Part, selection: Selection, share: float) -> None:
        """`share` is this part's, of all the rows that the query may return."""
        self._query, self._part, self._selection = query, part, selection
        if part.coded is None or query.exact:
            self._rescore(selection.rows)
            return
        self._coded = part.coded
        self._depth = max(1.0, query.k / K)
        count = part.coded.candidates * self._depth * query.effort
        if not selection.whole:  # Neighbours are farther, and the map's error grows with distance.
            count *= min(2, (len(part.rows) / selection.count) ** _THINNED_CANDIDATES)
        self._count = self._full_count = math.ceil(count)
        if share < _MINOR_SHARE and query.k == K and count < len(part.rows) // 2:
            self._count = max(LEAST_CANDIDATES, math.ceil(count * _MINOR_CANDIDATES))
        self._run()

    def widen(self, bound: float) -> bool:
        """Search again with more effort if the winners, below `bound`, call for it.

        Calibration knows only queries like the stored rows. This catches the others.
        """
        if not self._approximate or not len(winners := (self.costs < bound).nonzero()[0]):
            return False
        before = self._count, self._probes
        self._stretch(bound)
        if len(winners) >= (late := max(2, self._query.k // 4)):
            if self._count < self._full_count:
                self._count = self._full_count
            elif winners[-late] >= before[0] * _LATE:
                self._count *= _WIDER
            if self._in_late_lists(winners) >= late:
                self._probes *= 2
        if (self._count, self._probes) == before:
            return False
        self._run()
        return True

    def copies(self, bound: float) -> list[tuple[Rows, Doubles]]:
        """Return the rows identical to the candidates within `bound`, with their costs."""
        copies, found = self._selection.copies, []
        if copies and self._places is not None:
            for at in np.flatnonzero(self.costs <= bound):
                if len(others := copies.others(int(self._places[at]), self._query.k)):
                    rows = self._part.rows[others]
                    found.append((rows, self._costs(rows)))
        return found

    def _stretch(self, bound: float) -> None:
        """The map's error grows with distance, so a query far from all rows needs more."""
        excess = min(1e3, self._query.space.distance(bound) / self._coded.reach)
        if excess > _FAR and not self._stretched:
            self._stretched = True
            self._count = math.ceil(max(self._count, self._full_count) * excess**3)
            self._probes = math.ceil(self._probes * excess**3)

    def _in_late_lists(self, winners: Rows) -> int:
        costs, lists, probed = self._list_costs, self._coded.lists, self._probed
        if costs is None or probed is None or len(probed) == len(costs):
            return 0
        assert self._places is not None and lists is not None
        last_early = probed.item(int(len(probed) * _LATE))
        return steps.beyond(costs, last_early, lists.homes, self._places, winners)

    def _run(self) -> None:
        coded, selection, space = self._coded, self._selection, self._query.space
        # By row, a code costs more to read than in a list, but only the selected are read.
        by_row = coded.by_row if selection.distinct < coded.scanned else None
        # A code is an eighth of the bytes of as many floats, and is read in order.
        scanning = 0 if by_row else coded.scanned * space.dim / (8 * space.width)
        if selection.distinct <= 1.5 * self._count + _SCAN_START + scanning:
            self._take_all()
            return
        if self._aimed is None:
            self._aimed = coded.aim(self._query.vector, space)
        if by_row and not selection.whole:
            costs = by_row.costs(self._aimed.projected, selection.coded_places)
            places = selection.coded_places[steps.lowest(costs, self._count)]
        else:
            if coded.lists:
                if self._list_costs is None:
                    self._list_costs = coded.lists.costs(self._aimed)
                    self._probes = self._probes_for(self._list_costs)
                self._probed = steps.lowest(self._list_costs, self._probes)
            places = coded.scan(self._aimed, self._probed, self._count, selection.selector)
        if len(places) < self._query.k:  # Thin lists, or a query for which all codes tie.
            self._take_all()
        else:
            self._take(places, approximate=True)

    def _probes_for(self, costs: Vector) -> int:
        """The fewer of the nearby rows are selected, the deeper the neighbours lie."""
        probing = self._coded.probing
        probes: float = probing.count(costs) * self._query.effort * self._depth**probing.growth
        if not self._selection.whole:
            ranked = costs.argsort()
            selected = steps.running(self._selection.list_sizes, ranked)
            near = len(ranked) // _NEAR_LISTS
            nearby = steps.running(self._coded.list_sizes, ranked[: near + 1]).item(near)
            least = selected.item(-1) * probes / len(ranked)
            least = math.ceil(max(least, _ROWS_A_NEIGHBOUR * K * self._depth))
            probes *= max(1, (nearby + 1) / (selected.item(near) + 1)) ** probing.growth
            probes = max(probes, int(selected.searchsorted(least)) + 1)
        return math.ceil(probes)

    def _take_all(self) -> None:
        if self._selection.copies:
            self._take(self._selection.coded_places, approximate=False)
        else:
            self._approximate = False
            self._rescore(self._selection.rows)

    def _take(self, places: Rows, *, approximate: bool) -> None:
        self._places, self._approximate, copies = places, approximate, self._selection.copies
        self._rescore(self._part.rows[copies.stand_ins(places) if copies else places])

    def _rescore(self, rows: Rows) -> None:
        self.rows, self.costs = rows, self._costs(rows)

    def _costs(self, rows: Rows) -> Doubles:
        return self._query.table.costs(rows, self._query.vector, self._query.space.metric)
