"""The monitor's share of ingest through `Collection`, and how soon its alarm fires.

    python scripts/bench/monitor.py

The difference between two runs would drown in the disk's noise, so one run is timed from inside:
all time within the monitor and the recall meter, on any thread, over the time from the first
upsert to the end of closing. That counts background work as if it held ingest up.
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

from datasets import DATASETS, Dataset
from jlstream import Collection, Projection
from jlstream.monitor import Monitor, RecallMeter

RUNS = 5
BATCHES = 500, 5000
MOST_SHARE = 0.05
MOST_RECORDS = 10_000


@contextmanager
def monitor_seconds() -> Iterator[list[float]]:
    """Yield a list that gains the duration of each outermost call of a public method."""
    spent: list[float] = []
    inside = threading.local()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            if getattr(inside, "busy", False):
                return method(*arguments, **options)
            inside.busy, started = True, time.perf_counter()
            try:
                return method(*arguments, **options)
            finally:
                inside.busy = False
                spent.append(time.perf_counter() - started)

        return call

    with ExitStack() as patches:
        for owner in Monitor, RecallMeter:
            for name, method in list(vars(owner).items()):
                if callable(method) and not name.startswith("_"):
                    patches.enter_context(patch.object(owner, name, timed(method)))
        yield spent


def ingest(data: Dataset, batch: int) -> tuple[float, float]:
    """Return the seconds that ingest took, and those spent on monitoring."""
    count, width = data.vectors.shape
    with TemporaryDirectory() as folder, monitor_seconds() as spent:
        settings: dict[str, Any] = {"input_dim": width, "metric": data.metric}
        with Collection.open(f"{folder}/store", **settings) as collection:
            spent.clear()
            started = time.perf_counter()
            for start in range(0, count, batch):
                block = data.vectors[start : start + batch]
                collection.upsert(list(range(start, start + len(block))), block)
        return time.perf_counter() - started, sum(spent)


def records_until_alarm(data: Dataset, seed: int) -> int:
    """Turn the stream to vectors that differ only in the kernel, 100 at a time."""
    width = data.vectors.shape[1]
    projection = Projection(input_dim=width, seed=seed)
    monitor = Monitor(projection, eps=0.2, delta=0.01, unit=data.metric == "cosine")
    monitor.observe(np.arange(len(data.vectors)), data.vectors)
    assert monitor.report().alarm is None
    random, sent = np.random.default_rng(seed), 0
    while monitor.report(fresh=False).alarm is None and sent <= MOST_RECORDS:
        noise = random.standard_normal((100, width), np.float32)
        noise -= projection.adjoint(projection(noise)) * np.float32(projection.dim / width)
        monitor.observe(len(data.vectors) + sent + np.arange(100), data.vectors[0] + noise)
        sent += 100
    return sent


def row(name: str, figure: str, target: str, met: bool) -> None:
    print(f"| {name} | {figure} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def main() -> None:
    logging.disable(logging.ERROR)
    print("| case | measured | target | |\n|---|---|---|---|")
    for load in DATASETS.values():
        data = load()
        for batch in BATCHES:
            runs = [ingest(data, batch) for _ in range(RUNS)]
            share = statistics.median(spent / whole for whole, spent in runs)
            each = 1e6 * statistics.median(whole for whole, _ in runs) / len(data.vectors)
            figure = f"{share:.1%} of {each:.1f} µs a vector"
            row(f"{data.name}, batches of {batch:,}", figure, "under 5%", share < MOST_SHARE)
        latest = max(records_until_alarm(data, seed) for seed in range(20))
        name = f"{data.name}, records until the alarm, most of 20 seeds"
        row(name, f"{latest:,}", f"{MOST_RECORDS:,}", latest <= MOST_RECORDS)


if __name__ == "__main__":
    main()
