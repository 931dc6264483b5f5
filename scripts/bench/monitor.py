"""The monitor's share of ingest through `Collection`, and how soon its alarm fires.

    python scripts/bench/monitor.py

The difference between two runs would drown in the disk's noise, so one run is timed from inside:
the writer's time within the monitor, plus the CPU time of background checks and recall queries,
over the time from the first upsert to the end of closing. That counts background work as if it
held ingest up, so it is an upper bound. The monitor's share of all CPU time is shown beside it.
"""

import logging
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

from corpora import DATASETS, Dataset
from jlstream import Collection, Projection
from jlstream.monitor import DistortionMonitor, RecallMeter
from measuring import met, print_table

RUNS = 3
PASSES = 3  # Over the data, under new ids, so that a run outlasts the monitor's first checks.
BATCHES = 500, 5000
MOST_SHARE = 0.05
MOST_RECORDS = 10_000


@contextmanager
def monitor_seconds() -> Iterator[list[tuple[float, float]]]:
    """Yield a list that gains the time and CPU time of each outermost call of a public method."""
    spent: list[tuple[float, float]] = []
    inside = threading.local()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            if getattr(inside, "busy", False):
                return method(*arguments, **options)
            inside.busy, started, used = True, time.perf_counter(), time.thread_time()
            try:
                return method(*arguments, **options)
            finally:
                inside.busy = False
                cpu = time.thread_time() - used
                writer = threading.current_thread() is threading.main_thread()
                spent.append((time.perf_counter() - started if writer else cpu, cpu))

        return call

    with ExitStack() as patches:
        for owner in DistortionMonitor, RecallMeter:
            for name, method in list(vars(owner).items()):
                if callable(method) and not name.startswith("_"):
                    patches.enter_context(patch.object(owner, name, timed(method)))
        yield spent


def ingest(data: Dataset, batch: int) -> tuple[float, float, float]:
    """Return the seconds a vector, and the monitor's shares of the time and of the CPU time."""
    count, width = data.vectors.shape
    with TemporaryDirectory() as folder, monitor_seconds() as spent:
        settings: dict[str, Any] = {"input_dim": width, "metric": data.metric}
        with Collection.open(f"{folder}/store", **settings) as collection:
            spent.clear()
            started, used = time.perf_counter(), time.process_time()
            for start in range(0, PASSES * count, batch):
                block = data.vectors[start % count :][:batch]
                collection.upsert(list(range(start, start + len(block))), block)
        seconds, cpu = time.perf_counter() - started, time.process_time() - used
    own_seconds, own_cpu = map(sum, zip(*spent, strict=True))
    return seconds / (PASSES * count), own_seconds / seconds, own_cpu / cpu


def records_until_alarm(data: Dataset, seed: int) -> int:
    """Turn the stream to vectors that differ only in the kernel, 100 at a time."""
    width = data.vectors.shape[1]
    projection = Projection(input_dim=width, seed=seed)
    monitor = DistortionMonitor(projection, eps=0.2, delta=0.01, unit=data.metric == "cosine")
    monitor.observe(np.arange(len(data.vectors)), data.vectors)
    assert monitor.report().alarm is None
    random, sent = np.random.default_rng(seed), 0
    while monitor.report(fresh=False).alarm is None and sent <= MOST_RECORDS:
        noise = random.standard_normal((100, width), np.float32)
        noise -= projection.adjoint(projection(noise)) * np.float32(projection.dim / width)
        monitor.observe(len(data.vectors) + sent + np.arange(100), data.vectors[0] + noise)
        sent += 100
    return sent


def rows() -> Iterator[tuple[str, ...]]:
    for load in DATASETS.values():
        data = load()
        for batch in BATCHES:
            runs = [ingest(data, batch) for _ in range(RUNS)]
            each, of_time, of_cpu = map(statistics.median, zip(*runs, strict=True))
            figure = f"{of_time:.1%} of {1e6 * each:.1f} µs a vector; {of_cpu:.1%} of the CPU time"
            yield (
                f"{data.name}, batches of {batch:,}",
                figure,
                "under 5%",
                met(of_time < MOST_SHARE),
            )
        latest = max(records_until_alarm(data, seed) for seed in range(20))
        name = f"{data.name}, records until the alarm, most of 20 seeds"
        yield name, f"{latest:,}", f"{MOST_RECORDS:,}", met(latest <= MOST_RECORDS)


def main() -> None:
    logging.disable(logging.ERROR)
    print_table(("case", "measured", "target", "met"), rows())


if __name__ == "__main__":
    main()
