"""What the benchmarks of search share: true neighbours, recall, timing and tables."""

import gc
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import faiss
import numpy as np
from numpy.typing import NDArray

from corpora import Matrix
from jlstream import Collection

K = 10
BATCH = 1000

Ids = NDArray[np.int64]
Search = Callable[[Matrix], Sequence[int]]
"""Takes one query, and returns the ids of its ten nearest."""


def true_neighbours(
    blocks: Iterable[Matrix], queries: Matrix, k: int = K, *, dot: bool = False
) -> Ids:
    """Return the rows nearest each query. Between vectors of length 1, cosine ranks alike."""
    best, start = faiss.ResultHeap(len(queries), k, keep_max=dot), 0
    metric = faiss.METRIC_INNER_PRODUCT if dot else faiss.METRIC_L2
    for block in blocks:
        distances, rows = faiss.knn(queries, block, k, metric)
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


def fill(points: Collection, vectors: Matrix, first: int = 0) -> None:
    """Store vectors in batches, under ids from `first` on."""
    for start in range(0, len(vectors), BATCH):
        batch = vectors[start : start + BATCH]
        points.upsert(range(first + start, first + start + len(batch)), batch)


def anonymous_bytes() -> int:
    """Return this process's memory, less the files that it maps. It needs Linux."""
    gc.collect()
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as Markdown."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def met(holds: object) -> str:
    """Return a verdict for a table."""
    return "yes" if holds else "NO"
