"""Queries beside a thread that overwrites points, in jlstream and its peers; and `search_many`.

The writer sends batches of 200, first at 10,000 points a second or as near as it gets, and in the
end as fast as it can. One thread asks without a pause. Systems take turns, and so do rest and load,
so a slow spell falls on all. Before each round, a peer gets the least effort that gives recall@10
of 0.99. Only jlstream syncs.

No peer allows a search during a write: rabitqlib raises, hnswlib's README forbids it, and turbovec
locks. So a fair lock keeps them apart. One query a batch then waits, which shows in the mean.
"""

import itertools
import math
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from corpora import Dataset, Matrix, fashion, wordnet
from jlstream import Collection
from measuring import Ids, ask, print_table, true_neighbours
from peers import Jlstream, QuickHnswlib, RabitqIvf, System, Turbovec, timed_ingest

RATE, WRITTEN_AT_ONCE = 10_000, 200
ROUNDS, SECONDS = 5, 3
RECALL = 0.99


@contextmanager
def overwriting(
    write: Callable[[Ids], object], count: int, rate: float = RATE
) -> Iterator[list[float]]:
    """Overwrite random ids below `count` meanwhile. The list gets the time of each batch."""
    stop, done = threading.Event(), []

    def keep_writing() -> None:
        random, started = np.random.default_rng(), time.perf_counter()
        while not stop.wait(started + len(done) * WRITTEN_AT_ONCE / rate - time.perf_counter()):
            write(random.choice(count, WRITTEN_AT_ONCE, replace=False))
            done.append(time.perf_counter())

    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(keep_writing)
        try:
            yield done
        finally:
            stop.set()
            writing.result()


def query_times(search: Callable[[Matrix], object], queries: Matrix, seconds: float) -> list[float]:
    """Return how long each query took."""
    times, end = [], time.perf_counter() + seconds
    for query in itertools.cycle(queries):
        if (started := time.perf_counter()) > end:
            break
        search(query)
        times.append(time.perf_counter() - started)
    return times


class Turns:
    """A lock that two threads get in turns. Of a bare one, the busier would starve the other."""

    def __init__(self) -> None:
        self.queue, self.turn = threading.Lock(), threading.Lock()

    def around(self, work: Callable[[Any], object]) -> Callable[[Any], None]:
        def locked(argument: object) -> None:
            with self.queue:
                self.turn.acquire()
            try:
                work(argument)
            finally:
                self.turn.release()

        return locked


class Trial:
    """One system, and what it has done so far."""

    def __init__(self, system: System, truth: Ids) -> None:
        self.system, self.truth = system, truth
        self.rest: list[float] = []
        self.load: list[float] = []
        self.rates: dict[float, list[float]] = {RATE: [], math.inf: []}
        self.recalls: list[float] = []
        self.queries_at_most: list[float] = []
        self.efforts = [system.default] if system.default else list(system.efforts)
        timed_ingest(system)

    def recall(self) -> float:
        search = self.system.searcher(self.efforts[0])
        return ask(search, self.system.data.queries, self.system.labels[self.truth])[0]

    def round(self, rate: float) -> None:
        system, data = self.system, self.system.data
        system.reserve(SECONDS * 10 * RATE)
        while len(self.efforts) > 1 and self.recall() < RECALL:
            del self.efforts[0]
        search, write = system.searcher(self.efforts[0]), system.overwrite
        if not isinstance(system, Jlstream):
            search, write = map(Turns().around, (search, write))
        rest = query_times(search, data.queries, SECONDS / 3)
        with overwriting(write, len(data.vectors), rate) as done:
            started = time.perf_counter()
            load = query_times(search, data.queries, SECONDS)
        system.settle()
        seconds = time.perf_counter() - started if rate > RATE else max(SECONDS, done[-1] - started)
        self.rates[rate].append(len(done) * WRITTEN_AT_ONCE / seconds)
        if rate == RATE:
            self.rest += rest
            self.load += load
            self.recalls.append(self.recall())
        else:
            self.queries_at_most.append(len(load) / SECONDS)

    def row(self) -> tuple[str, ...]:
        median, p99 = np.quantile(self.load, (0.5, 0.99))
        times = np.median(self.rest), median, np.mean(self.load), p99
        return (
            self.system.name,
            f"{statistics.mean(self.rates[RATE]):,.0f}",
            *(f"{seconds * 1e3:.3f}" for seconds in times),
            f"{statistics.mean(self.recalls):.4f}",
            f"{statistics.mean(self.rates[math.inf]):,.0f}",
            f"{statistics.mean(self.queries_at_most):,.0f}",
        )


def seconds_of(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def gain_of_search_many(points: Collection, queries: Matrix) -> float:
    return statistics.median(
        seconds_of(lambda: [points.search(query) for query in queries])
        / seconds_of(lambda: points.search_many(queries))
        for _ in range(15)
    )


def measure(data: Dataset, folder: Path) -> None:
    truth, ours = true_neighbours([data.vectors], data.queries), Jlstream(data, folder)
    peers = (kind(data, folder) for kind in (RabitqIvf, QuickHnswlib, Turbovec))
    trials = [Trial(system, truth) for system in (ours, *peers)]
    many = gain_of_search_many(ours.points, data.queries)
    for rate in (*[RATE] * ROUNDS, math.inf, math.inf):
        for trial in trials:
            trial.round(rate)
    ours.close()
    header = data.name, "written/s", "median at rest, ms", "under load", "mean", "p99", "recall@10"
    at_most = "written/s at most", "queries/s meanwhile"
    print_table((*header, *at_most), [trial.row() for trial in trials])
    print(f"\nsearch_many is {many:.2f} times as quick as a loop.")


def main() -> None:
    for data in (fashion(), wordnet()):
        with tempfile.TemporaryDirectory() as folder:
            measure(data, Path(folder))


if __name__ == "__main__":
    main()
