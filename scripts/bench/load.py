"""Queries beside a thread that overwrites 10,000 points a second, and `search_many`.

The writer sends batches of 200, and one thread asks without a pause. Rest and load take turns, so a
slow spell falls on both.
"""

import itertools
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from corpora import Dataset, Matrix, fashion, wordnet
from jlstream import Collection
from measuring import Ids, fill, met, print_table, recall_of, true_neighbours

RATE, WRITTEN_AT_ONCE = 10_000, 200
ROUNDS, SECONDS = 5, 3


@contextmanager
def overwriting(points: Collection, vectors_for: Callable[[Ids], Matrix]) -> Iterator[list[float]]:
    """Overwrite random points at RATE meanwhile. The list gets the time of each batch."""
    stop, done, count = threading.Event(), [], len(points)

    def write() -> None:
        random, started = np.random.default_rng(), time.perf_counter()
        while not stop.wait(started + len(done) * WRITTEN_AT_ONCE / RATE - time.perf_counter()):
            ids = random.choice(count, WRITTEN_AT_ONCE, replace=False)
            points.upsert(ids, vectors_for(ids))
            done.append(time.perf_counter())

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        try:
            yield done
        finally:
            stop.set()
            writing.result()


def query_times(points: Collection, queries: Matrix, seconds: float) -> list[float]:
    """Return how long each query took."""
    times, end = [], time.perf_counter() + seconds
    for query in itertools.cycle(queries):
        if (started := time.perf_counter()) > end:
            break
        points.search(query)
        times.append(time.perf_counter() - started)
    return times


def seconds_of(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def measure(data: Dataset, points: Collection) -> Iterator[tuple[str, ...]]:
    fill(points, data.vectors)
    points.settle()
    many = statistics.median(
        seconds_of(lambda: [points.search(query) for query in data.queries])
        / seconds_of(lambda: points.search_many(data.queries))
        for _ in range(15)
    )
    yield "search_many, over a loop", "", f"{many:.2f}×", "1.6×", met(many >= 1.6)
    rest, load, batches = [], [], 0
    for _ in range(ROUNDS):
        rest += query_times(points, data.queries, SECONDS / 3)
        with overwriting(points, data.vectors.__getitem__) as done:
            load += query_times(points, data.queries, SECONDS)
        batches += len(done)
        points.settle()
    rate, calm = batches * WRITTEN_AT_ONCE / (ROUNDS * SECONDS), np.median(rest)
    yield "points written a second", f"{rate:,.0f}", "", f"{RATE:,}", met(rate > 0.98 * RATE)
    yield "median at rest", f"{calm * 1e3:.3f} ms", "", "", ""
    for name, level, target in (("median", 0.5, 2), ("p99", 0.99, 12), ("mean", None, None)):
        busy = np.quantile(load, level) if level else np.mean(load)
        verdict = (f"{target}×", met(busy <= target * calm)) if target else ("", "")
        yield f"{name} under load", f"{busy * 1e3:.3f} ms", f"{busy / calm:.2f}×", *verdict
    found = [[hit.id for hit in hits] for hits in points.search_many(data.queries)]
    recall = recall_of(found, true_neighbours([data.vectors], data.queries))
    yield "recall@10 afterwards", f"{recall:.4f}", "", "0.99", met(recall >= 0.99)


def main() -> None:
    for data in (fashion(), wordnet()):
        with (
            tempfile.TemporaryDirectory() as folder,
            Collection.open(folder, input_dim=data.vectors.shape[1], metric=data.metric) as points,
        ):
            print_table((data.name, "figure", "ratio", "target", "met"), measure(data, points))


if __name__ == "__main__":
    main()
