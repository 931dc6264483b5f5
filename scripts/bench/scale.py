"""Ten times the points: the cost of a row and of a query, memory, and reopening.

The images are Fashion-MNIST under all shifts of up to two pixels. Each size runs in a process of
its own. Memory is its anonymous memory beyond that with an empty store, once settled, so it leaves
out the originals in the page cache. It needs Linux, and about 6 GB of disk.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import steps
from corpora import CACHE, QUERIES, Matrix, fashion_images, shifted_fashion, tokens
from jlstream import Collection
from measuring import Ids, anonymous_bytes, ask, fill, met, print_table, true_neighbours

SETS = {"shifted Fashion-MNIST": (1_500_000, "l2"), "WordNet's tokens": (1_800_000, "cosine")}
BLOCK = 60_000


@dataclass
class Figures:
    rate: float
    recall: float
    query: float
    memory: int
    reopening: float


def blocks(name: str, count: int) -> Iterator[Matrix]:
    if name.startswith("shifted"):
        return shifted_fashion(count)
    stored = np.load(CACHE / "tokens.npy", mmap_mode="r")[:count]
    return (np.array(stored[start : start + BLOCK]) for start in range(0, count, BLOCK))


def measure(name: str, count: int, queries: Matrix, truth: Ids) -> Figures:
    os.sync()
    with tempfile.TemporaryDirectory() as folder:
        with Collection.open(folder, input_dim=queries.shape[1], metric=SETS[name][1]) as points:
            idle, seconds = anonymous_bytes(), 0.0
            for block in blocks(name, count):  # Making the next block is not counted.
                started = time.perf_counter()
                fill(points, block, len(points))
                seconds += time.perf_counter() - started
            del block
            started = time.perf_counter()
            points.settle()
            seconds += time.perf_counter() - started
            runs = [
                ask(lambda query: [hit.id for hit in points.search(query)], queries, truth)
                for _ in range(5)
            ]
            memory = anonymous_bytes() - idle
        started = time.perf_counter()
        with Collection.open(folder) as points:
            points.search(queries[0])
            reopening = time.perf_counter() - started
    query = statistics.median(each for _, each in runs)
    return Figures(count / seconds, runs[-1][0], query, memory, reopening)


def main() -> None:
    asked, rows, verdicts = [fashion_images("t10k")[:QUERIES], tokens().queries.copy()], [], []
    for (name, (most, _)), queries in zip(SETS.items(), asked, strict=True):
        results = []
        for count in (most // 10, most):
            truth = true_neighbours(blocks(name, count), queries)
            with multiprocessing.get_context("spawn").Pool(1) as process:
                results.append(one := process.apply(measure, (name, count, queries, truth)))
            figures = f"{one.rate:,.0f}", f"{one.query * 1e3:.3f}", f"{one.recall:.4f}"
            sizes = f"{one.memory / 1e6:.0f}", f"{one.reopening:.2f}"
            rows.append((name, f"{count:,}", *figures, *sizes))
        small, large = results
        row, query = small.rate / large.rate, large.query / small.query
        less = most * queries[0].nbytes / large.memory
        verdicts += [
            (name, "cost of a row", f"{row:.2f}×", "1.5×", met(row <= 1.5)),
            (name, "of a query", f"{query:.2f}×", "3×", met(query <= 3 and large.recall >= 0.99)),
            (name, "memory, over the raw vectors", f"1/{less:.1f}", "1/20", met(less >= 20)),
        ]
    header = "data", "vectors", "in a second", "query, ms", "recall@10", "memory, MB", "open, s"
    print_table(header, rows)
    print_table(("data", "at ten times the points", "figure", "target", "met"), verdicts)
    steps.main()


if __name__ == "__main__":
    main()
