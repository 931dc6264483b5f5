"""How many lists and candidates reach the target recall, measured on a part's own rows."""

import math

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.index.codes import Pause, nearest
from jlstream.index.parts import Coded, Effort
from jlstream.index.space import Space
from jlstream.store.rows import RowTable

K = 10

_DEEP = 40
_LIST_SHARE = 0.7  # Of the misses allowed: lists cost more than candidates do.
_FIRST_TRY = 192
_LEAST_CANDIDATES = 2 * K
_GROWTH = 0.2, 0.6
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

    def effort(
        self, coded: Coded, table: RowTable, rows: Rows, space: Space, pause: Pause
    ) -> Effort:
        """Return the least effort whose misses, with a margin for chance, are within the target."""
        queries = table.gather(rows[self.places])
        aimed = [coded.aim(query, space) for query in queries]
        ranked = np.array([coded.codes.ranked_lists(query) for query in aimed])
        misses = (1 - space.target_recall) * K * len(queries)
        allowed = max(0.0, misses - 2 * math.sqrt(misses))
        ranks = np.take_along_axis(ranked.argsort(axis=1), coded.lists[self._nearest], axis=1)
        probes = _enough(ranks[:, :K].ravel(), _LIST_SHARE * allowed)
        deep = _enough(ranks.ravel(), _LIST_SHARE * allowed * _DEEP / K)
        growth = float(np.clip(math.log(deep / probes, _DEEP / K), *_GROWTH))

        def costs(number: int, places: Rows) -> Doubles:
            return table.costs(rows[places], queries[number], space.metric)

        bounds = [costs(n, true[:K]).max() for n, true in enumerate(self._nearest)]
        reach = space.distance(float(np.quantile(bounds, _USUAL))) or math.inf
        count, tried = _FIRST_TRY, len(queries)
        while count < len(rows) // 2:
            needs = np.full((tried, K), count)
            for number in range(tried):
                pause(0)
                found = coded.codes.scan(aimed[number], ranked[number, :probes], count, None)
                found = found[found != self.places[number]]
                bound = bounds[number] + _TIE * abs(bounds[number])
                hits = np.flatnonzero(costs(number, found) <= bound)[:K]
                needs[number, : len(hits)] = hits
            out_of_reach = np.count_nonzero(ranks[:tried, :K] >= probes)
            spare = (1 - _LIST_SHARE) * allowed * tried / len(queries)
            candidates = _enough(needs.ravel(), out_of_reach + spare)
            if candidates <= count:
                return Effort(max(candidates, _LEAST_CANDIDATES), probes, growth, reach)
            count, tried = 4 * count, min(tried, max(32, tried // 2))
        return Effort(len(rows) // 2, probes, growth, reach)


def _enough(ranks: Rows, misses: float) -> int:
    """Return how many first ranks hold all of `ranks` but `misses`."""
    return int(np.sort(ranks)[max(0, len(ranks) - 1 - int(misses))]) + 1
