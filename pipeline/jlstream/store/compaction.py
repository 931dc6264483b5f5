"""Which rows to write again, so that a mostly dead vector file can be deleted."""

from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Rows
from jlstream.store.rows import record_type
from jlstream.store.sqlite import points
from jlstream.store.state import StoreState
from jlstream.store.vector_files import MIN_FILE_BYTES, file_limit

_STEP_BYTES = 4 << 20  # A choice: about what one batch of a stream writes.


class Compactor:
    """Empties one file at a time, in steps small enough not to hold up writes."""

    def __init__(self) -> None:
        self._emptying = 0, 0

    def next_rows(self, connection: Connection, state: StoreState, dead_share: float) -> Rows:
        """Return live rows to move, while dead rows exceed `dead_share` of the live ones."""
        size = record_type(state.table.width).itemsize
        if (state.dead - dead_share * state.count) * size < 2 * MIN_FILE_BYTES:
            return np.empty(0, np.int64)
        step = max(1, _STEP_BYTES // size)
        if not len(rows := points.between(connection, *self._emptying, step)):
            self._emptying = _deadest(connection, state, size)
            rows = points.between(connection, *self._emptying, step)
        return rows


def _deadest(connection: Connection, state: StoreState, size: int) -> tuple[int, int]:
    spans = [(extent.first, extent.first + len(extent.records)) for extent in state.table.extents]
    if state.table.extents[-1].records.nbytes < file_limit(state.count, size):
        spans.pop()  # Its rows would be appended to itself.
    shares = {span: points.count_between(connection, *span) / (span[1] - span[0]) for span in spans}
    return min((span for span in spans if shares[span] < 1), key=shares.__getitem__, default=(0, 0))
