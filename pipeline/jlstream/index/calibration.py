"""How many lists and candidates reach the target recall, measured on a part's own rows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.index.coded import Coded, Probing
from jlstream.index.codes import Pause, nearest
from jlstream.index.lists import Aimed, Lists
from jlstream.index.space import Space
from jlstream.index.steps import lowest
from jlstream.store.rows import RowTable

K = 10
LEAST_CANDIDATES = 2 * K

_DEEP = 40
_LIST_SHARE = 0.65  # Of the misses allowed. The rest are left to the candidates.
_FIRST_TRY = 192
_LEAST_PROBES = 0.35  # Of the number that would do for every query alike.
_GROWTH = 0.2, 0.6
_MARGIN = 0.8
_TIE = 1e-9
_USUAL = 0.8


class Trial:
    """Some of a part's rows as queries. It finds their true neighbours as the rows pass by."""

    def __init__(self, places: Rows, queries: Matrix, *, products: bool) -> None:
        """`queries` are the rows at `places`, as blocks will be compared with them."""
        self.places = places
        self._queries = queries
        self._products = products
        self._costs = np.empty((len(places), 0), np.float32)
        self._nearest = np.empty((len(places), 0), np.int64)

    def see(self, places: Rows, block: Matrix) -> None:
        """Take in more rows."""
        costs, found = nearest(self._queries, block, _DEEP + 1, products=self._products)
        found = places[found]
        costs[found == self.places[:, None]] = np.inf  # Finding itself would be too easy.
        costs, found = np.hstack([self._costs, costs]), np.hstack([self._nearest, found])
        best = costs.argsort(axis=1)[:, :_DEEP]
        self._costs = np.take_along_axis(costs, best, axis=1)
        self._nearest = np.take_along_axis(found, best, axis=1)

    def probing(self, lists: Lists, aimed: list[Aimed], target_recall: float) -> Probing:
        """Return the least probing that misses no more than its share."""
        allowed = _LIST_SHARE * self._allowed_misses(target_recall)
        costs = np.array([lists.costs(query) for query in aimed])
        homes, each = lists.homes[:, self._nearest], np.arange(len(aimed))[:, None]
        ranks = costs.argsort(axis=1).argsort(axis=1)[each, homes].min(axis=0)
        shallow = _enough(ranks[:, :K], allowed) + 1
        deep = _enough(ranks, allowed * _DEEP / K) + 1
        growth = float(np.clip(math.log(deep / shallow, _DEEP / K), *_GROWTH))
        least, ascending = math.ceil(shallow * _LEAST_PROBES), np.sort(costs, axis=1)
        excess = (costs[each, homes].min(axis=0) - ascending[:, 2:3])[:, :K]
        rule = Probing(least, max(0, _enough(np.where(ranks[:, :K] < least, 0, excess), allowed)))
        return Probing(least, rule.margin, np.mean([*map(rule.count, costs)]).item(), growth)

    def calibrated(
        self, coded: Coded, table: RowTable, rows: Rows, space: Space, pause: Pause
    ) -> Coded:
        """Return `coded` with the fewest candidates that miss no more than their share."""
        queries = table.gather(rows[self.places])
        aimed = [coded.aim(query, space) for query in queries]
        probed: list[Rows | None] = [None] * len(queries)
        unprobed = np.zeros(len(queries), np.int64)
        if lists := coded.lists:
            for number, true in enumerate(self._nearest[:, :K]):
                list_costs = lists.costs(aimed[number])
                probed[number] = ranked = lowest(list_costs, coded.probing.count(list_costs))
                unprobed[number] = K - np.isin(lists.homes[:, true], ranked).any(axis=0).sum()

        def costs(number: int, places: Rows) -> Doubles:
            return table.costs(rows[places], queries[number], space.metric)

        bounds = [costs(number, true[:K]).max() for number, true in enumerate(self._nearest)]
        reach = space.distance(float(np.quantile(bounds, _USUAL))) or math.inf
        share = 1 - _LIST_SHARE if coded.lists else 1
        spare = share * self._allowed_misses(space.target_recall) / len(queries)
        count, tried = _FIRST_TRY, len(queries)
        while count < len(rows) // 2:
            needs = np.full((tried, K), count)
            for number in range(tried):
                pause(0)
                found = coded.scan(aimed[number], probed[number], count, None)
                found = found[found != self.places[number]]
                bound = bounds[number] + _TIE * abs(bounds[number])
                hits = np.flatnonzero(costs(number, found) <= bound)[:K]
                needs[number, : len(hits)] = hits
            candidates = int(_enough(needs, unprobed[:tried].sum() + spare * tried)) + 1
            if candidates <= count:
                return replace(coded, candidates=max(candidates, LEAST_CANDIDATES), reach=reach)
            count, tried = 4 * count, min(tried, max(32, tried // 2))
        return replace(coded, candidates=len(rows) // 2, reach=reach)

    def _allowed_misses(self, target_recall: float) -> float:
        """Those of the target, less a margin for chance here and among users' queries."""
        misses = (1 - target_recall) * K * len(self.places)
        return max(0.0, _MARGIN * misses - 2 * math.sqrt(misses))


def _enough(needs: NDArray[Any], misses: float) -> float:
    """Return the least value that all of `needs` but `misses` are within."""
    return float(np.sort(needs, axis=None)[max(0, needs.size - 1 - int(misses))])
