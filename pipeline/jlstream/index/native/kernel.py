"""The inner loops: the C extension where it was built, and else their NumPy fallback."""

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.index import fast_scan, numpy_fallback
from jlstream.index.effort import Effort
from jlstream.index.lists import CodedRows, Lists
from jlstream.index.numpy_fallback import Neighbours
from jlstream.index.row_set import RowSet
from jlstream.index.space import Space
from jlstream.store.rows import RowTable, rescaled

try:
    from jlstream.index.native import _lists

    COMPILED = True
except ImportError:
    COMPILED = False


def search_path() -> str:
    """Name the code that runs a search, and the code that scans for it."""
    return (
        f"{'native' if COMPILED else 'numpy'}, {'faiss' if fast_scan.address() else 'plain'} scan"
    )


def assign(lists: Lists, directory: Lists, vectors: Matrix, projected: Matrix) -> Rows:
    """Return the list that each vector should join."""
    if not COMPILED:
        return numpy_fallback.assign(lists, directory, vectors, projected)
    numbers = np.empty(len(vectors), np.int64)
    _lists.assign(lists.space.native, lists.entries, directory.entries, vectors, projected, numbers)
    return numbers


def append(lists: Lists, numbers: Rows, vectors: Matrix, projected: Matrix, rows: Rows) -> None:
    """Code each row at the end of its list, which has room."""
    if COMPILED:
        _lists.append(lists.space.native, lists.entries, numbers, vectors, projected, rows)
    else:
        numpy_fallback.append(lists, numbers, vectors, projected, rows)


def search(
    space: Space,
    coded: CodedRows | None,
    table: RowTable,
    allowed: RowSet,
    exact: Rows,
    queries: Matrix,
    k: int,
    effort: Effort,
) -> Neighbours:
    """Return the k nearest among the `exact` rows and the `allowed` rows of the lists."""
    if not COMPILED:
        return numpy_fallback.search(space, coded, table, allowed, exact, queries, k, effort)
    projected: Matrix | bytes = b""
    if coded and not space.native_map:
        projected = space.project(rescaled(queries, unit=True, scale=1))
    rows, costs, scanned, rescored, damaged = _lists.search(
        space.native,
        *(space.native_map or (b"", b"")),
        *((coded.lists.entries, coded.directory.entries, coded.scale) if coded else (b"", b"", 1)),
        table.addresses,
        allowed.blocks,
        allowed.bits,
        exact,
        queries,
        projected,
        k,
        *effort,
    )
    if damaged >= 0:
        raise table.damage(damaged)
    return rows, costs, scanned, rescored
