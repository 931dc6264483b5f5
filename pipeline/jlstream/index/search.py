"""One search: the best of every part's candidates."""

import math
from collections.abc import Sequence

import numpy as np

from jlstream.arrays import Doubles, Rows
from jlstream.index.parts import Part, Selection
from jlstream.index.scan import Query, Scan
from jlstream.index.steps import lowest

_NO_ROWS, _NO_COSTS = np.empty(0, np.int64), np.empty(0)


def search(query: Query, selected: Sequence[tuple[Part, Selection]]) -> tuple[Rows, Doubles]:
    """Return the best rows and their costs, lowest first."""
    total = sum(selection.count for _, selection in selected)
    scans = [Scan(query, part, each, each.count / total) for part, each in selected if each.count]
    while True:
        rows, costs = _best([(scan.rows, scan.costs) for scan in scans], query.k)
        bound = costs.item(-1) if len(costs) == query.k else math.inf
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
    order = lowest(costs, k)
    return rows[order], costs[order]
