"""A filtered search that reads the payloads of the nearest points, and of no others."""

from collections.abc import Sequence
from functools import partial
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Mask, Matrix
from jlstream.batch import Id
from jlstream.engine.snapshots import Snapshot
from jlstream.index.filters import Filter
from jlstream.store.sqlite import points

LEAST_ROWS = 1 << 15
"""In a smaller store, the widest search here would rank an eighth of the points or more."""

_WIDTHS = 256, 1024, 4096  # The last serves k = 10 where one point in 200 passes.


def nearest_passing(
    connection: Connection, snapshot: Snapshot, query: Matrix, k: int, misses: float, where: Filter
) -> tuple[list[int], list[float]] | None:
    """Return the k nearest rows that pass and their costs, or None if too few near ones do."""
    state, index = snapshot

    def has_id(rows: list[int], ids: Sequence[Id]) -> Mask:
        return np.isin(rows, list(state.rows_of(connection, ids).values()))

    for width in (width for width in _WIDTHS if width >= 2 * k):
        rows, costs, _, _ = index.search(state.table, query, width, misses)
        rows = rows[: width // 2]  # A search's misses gather among its furthest hits.
        payloads = points.payloads_of(connection, np.array(rows))
        columns = {field: field.read(payloads) for field in where.fields}
        passed = np.flatnonzero(where.mask(len(rows), columns, partial(has_id, rows)))[:k].tolist()
        if len(passed) == k:
            return [rows[at] for at in passed], [costs[at] for at in passed]
    return None
