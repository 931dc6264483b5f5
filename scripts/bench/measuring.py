"""What the benchmarks of search share: true neighbours, recall, timing and tables."""

import time
from collections.abc import Callable, Iterable, Sequence

import faiss
import numpy as np
from numpy.typing import NDArray

from corpora import Matrix

K = 10
BATCH = 1000

Ids = NDArray[np.int64]
Search = Callable[[Matrix], Sequence[int]]
"""Takes one query, and returns the ids of its ten nearest."""


def true_neighbours(blocks: Iterable[Matrix], queries: Matrix) -> Ids:
    """Return the rows nearest each query. Between vectors of length 1, cosine ranks alike."""
    best, start = faiss.ResultHeap(len(queries), K), 0
    for block in blocks:
        distances, rows = faiss.knn(queries, block, K)
        best.add_result(distances, rows + start)
        start += len(block)
    best.finalize()
    return best.I


def recall_of(found: Iterable[Sequence[int]], truth: Ids) -> float:
    """Return the share of the true neighbours that were found."""
    hits = [len(set(ids) & set(true)) for ids, true in zip(found, truth.tolist(), strict=True)]
    return sum(hits) / truth.size


def ask(search: Search, queries: Matrix, truth: Ids) -> tuple[float, float]:
    """Return the recall, and the mean seconds of a query when they come one at a time."""
    started = time.perf_counter()
    found = [search(query) for query in queries]
    seconds = time.perf_counter() - started
    return recall_of(found, truth), seconds / len(queries)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as Markdown."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def met(holds: object) -> str:
    """Return a verdict for a table."""
    return "yes" if holds else "NO"
