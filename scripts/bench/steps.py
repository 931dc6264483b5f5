"""What a small step costs in a store of a million points, beside one of 100,000."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from jlstream import Collection
from jlstream.batch import Batch
from jlstream.engine import Engine
from jlstream.options import StoreOptions
from measuring import BATCH, met, print_table

SIZES = 100_000, 1_000_000
WIDTH = 32
REPEATS = 40
OPENINGS = 5
MOST_GROWTH = 3
WHERE = {"must": [{"key": "group", "match": {"value": 3}}]}


def cpu_seconds(step: Callable[[], object]) -> float:
    """Return this thread's time, which leaves out the wait for the disk."""
    started = time.thread_time()
    step()
    return time.thread_time() - started


def mean_of(step: Callable[[], object], before: Callable[[], object] = lambda: None) -> float:
    """Return the mean, and not the median, so that a rare slow step counts."""
    seconds = []
    for _ in range(REPEATS):
        before()
        seconds.append(cpu_seconds(step))
    return statistics.mean(seconds)


def measure(path: Path, count: int) -> dict[str, float]:
    """Return the seconds of each step, in a new store of `count` points."""
    random, seconds = np.random.default_rng(0), {}
    centres = random.standard_normal((200, WIDTH), np.float32)

    def vectors(rows: int = 1) -> np.ndarray:
        noise = random.standard_normal((rows, WIDTH), np.float32)
        return centres[random.integers(len(centres), size=rows)] + 0.3 * noise

    def any_id() -> str:
        return f"doc-{random.integers(count)}"

    with Collection.open(path, input_dim=WIDTH) as points:
        for start in range(0, count, 10 * BATCH):
            numbers = range(start, start + 10 * BATCH)
            payloads = [{"group": number % 10} for number in numbers]
            points.upsert([f"doc-{number}" for number in numbers], vectors(len(numbers)), payloads)
        points.settle()
    firsts = []
    for _ in range(OPENINGS):
        with Collection.open(path, read_only=True) as reader:
            firsts.append(cpu_seconds(partial(reader.search, vectors()[0], where=WHERE)))
    seconds["the first filtered search after opening"] = statistics.median(firsts)
    with (
        Collection.open(path, max_points=count) as points,
        Collection.open(path, read_only=True) as reader,
    ):
        new_ids = iter(range(REPEATS))
        seconds["one upsert under max_points"] = mean_of(
            lambda: points.upsert([next(new_ids)], vectors())
        )
        len(reader)
        seconds["a reader's first search after one overwrite"] = mean_of(
            lambda: reader.search(vectors()[0]), lambda: points.upsert([any_id()], vectors())
        )
        seconds["a reader's first search after one delete"] = mean_of(
            lambda: reader.search(vectors()[0]), lambda: points.delete([any_id()])
        )
        seconds["one delete"] = mean_of(lambda: points.delete([any_id()]))
    with Engine.open(StoreOptions(path)) as engine:
        engine.scroll(None, 1)  # It sorts the ids, once an opening.
        seconds["a later page of a scroll, after a write"] = mean_of(
            lambda: engine.scroll(any_id(), 100), lambda: engine.write(Batch([any_id()], vectors()))
        )
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (measure(Path(folder, str(count)), count) for count in SIZES)
    print_table(
        ("step, CPU ms", *(f"{count:,}" for count in SIZES), "growth", f"{MOST_GROWTH}× or less"),
        (
            (
                *(name, f"{small[name] * 1e3:.2f}", f"{large[name] * 1e3:.2f}"),
                *(
                    f"{large[name] / small[name]:.1f}×",
                    met(large[name] <= MOST_GROWTH * small[name]),
                ),
            )
            for name in small
        ),
    )


if __name__ == "__main__":
    main()
