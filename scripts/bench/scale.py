"""1.5 million shifted Fashion-MNIST images beside 150,000: rate, query time, memory, reopening.

Each size runs in a process of its own. It needs Linux, and about 6 GB of disk.
"""

import gc
import multiprocessing
import os
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from corpora import fashion_images, shifted_fashion
from jlstream import Collection
from measuring import BATCH, Ids, ask, met, print_table, true_neighbours

SIZES = 150_000, 1_500_000
QUERIES = 500


@dataclass
class Figures:
    rate: float
    settling: float
    recall: float
    query: float
    memory: int
    reopening: float


def anonymous_bytes() -> int:
    gc.collect()
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def ingest(points: Collection, count: int) -> float:
    """Return the seconds spent in writes. Making the next block of images is not counted."""
    seconds, first = 0.0, 0
    for block in shifted_fashion(count):
        started = time.perf_counter()
        for start in range(0, len(block), BATCH):
            points.upsert(range(first, first + BATCH), block[start : start + BATCH])
            first += BATCH
        seconds += time.perf_counter() - started
    return seconds


def measure(count: int, truth: Ids) -> Figures:
    queries = fashion_images("t10k")[:QUERIES].copy()
    os.sync()
    with tempfile.TemporaryDirectory() as folder:
        with Collection.open(folder, input_dim=784, metric="l2") as points:
            idle = anonymous_bytes()
            rate = count / ingest(points, count)
            started = time.perf_counter()
            points.settle()
            settling = time.perf_counter() - started
            runs = [
                ask(lambda query: [hit.id for hit in points.search(query)], queries, truth)
                for _ in range(7)
            ]
            memory = anonymous_bytes() - idle
        started = time.perf_counter()
        with Collection.open(folder) as points:
            points.search(queries[0])
            reopening = time.perf_counter() - started
    query = statistics.median(seconds for _, seconds in runs)
    return Figures(rate, settling, runs[-1][0], query, memory, reopening)


def main() -> None:
    queries, results = fashion_images("t10k")[:QUERIES], []
    for count in SIZES:
        truth = true_neighbours(shifted_fashion(count), queries)
        with multiprocessing.get_context("spawn").Pool(1) as process:
            results.append(process.apply(measure, (count, truth)))
    print_table(
        (
            "vectors",
            "in a second",
            "settling, s",
            "query, ms",
            "recall@10",
            "memory, MB",
            "open, s",
        ),
        (
            (
                *(
                    f"{count:,}",
                    f"{one.rate:,.0f}",
                    f"{one.settling:.1f}",
                    f"{one.query * 1e3:.3f}",
                ),
                *(f"{one.recall:.4f}", f"{one.memory / 1e6:.0f}", f"{one.reopening:.2f}"),
            )
            for count, one in zip(SIZES, results, strict=True)
        ),
    )
    small, large = results
    rate, query = large.rate / small.rate, large.query / small.query
    share = large.memory / (SIZES[1] * 784 * 4)
    print_table(
        ("at 1.5 million", "figure", "target", "met"),
        [
            ("ingest rate", f"{rate:.0%}", "70% or more", met(rate >= 0.7)),
            ("query time", f"{query:.1f}×", "4× or less", met(query <= 4 and large.recall >= 0.99)),
            ("anonymous memory", f"1/{1 / share:.1f} of raw", "under 1/8", met(share < 1 / 8)),
            ("reopening", f"{large.reopening:.1f} s", "under 5 s", met(large.reopening < 5)),
        ],
    )


if __name__ == "__main__":
    main()
