"""Write the corpus to a store while a second thread searches it, and measure both."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count, cycle

from jlstream.arrays import Matrix
from jlstream.demo.corpus import DemoCorpus
from jlstream.engine import Engine
from jlstream.monitor import Distortion

K = 10
BLENDS = 100_000  # Some seconds of writing, and a third of a gigabyte of disk.
_STAGES = 10
_TIMED_QUERIES = 500
_QUERY_PAUSE = 0.002  # Some hundreds of queries a second, which leaves the writer most of a core.
_CHECKED_QUERIES = 30  # Each costs a scan of the whole store.
_TIE = 1e-6  # Scores this close differ by the rounding of float32 alone.
_OVERWRITES = 200  # A few such batches a second move the dashboard's charts.


@dataclass(frozen=True)
class StreamStage:
    """What was measured over one part of the stream."""

    module: str
    """The last that it drew on."""
    written: int
    seconds: float
    query_seconds: list[float]
    """Of each search made beside the writes."""
    recalls: list[float]
    """Of each query that was compared with exact search, once the part was written."""
    exact_seconds: list[float]
    distortion: Distortion


def stream(corpus: DemoCorpus, engine: Engine) -> Iterator[StreamStage]:
    """Store every docstring, and blends with the ids from 0. Making them is not timed.

    Queries are like what has arrived: the timed ones up to the stage before, and the checked ones
    up to this one. A query with nothing near it would take many times as long.
    """
    for number in range(_STAGES):
        part, ids = _share(len(corpus), number), _share(BLENDS, number)
        originals, blends = corpus.originals(part), list(corpus.blends(part, ids))
        queries = corpus.queries(_share(len(corpus), max(number - 1, 0)), _TIMED_QUERIES)
        written = threading.Event()
        with ThreadPoolExecutor(1, "jlstream-demo") as pool:
            started = time.perf_counter()
            engine.write(originals)  # First, so that no search meets an empty store.
            searches = pool.submit(_search_until, written, engine, queries)
            try:
                for batch in blends:
                    engine.write(batch)
                seconds = time.perf_counter() - started
            finally:
                written.set()
        yield StreamStage(
            corpus.docstrings[part[-1]].module,
            len(part) + len(ids),
            seconds,
            searches.result(),
            *_compare_with_exact(engine, corpus.queries(part, _CHECKED_QUERIES)),
            engine.distortion(),
        )


def overwrite(corpus: DemoCorpus, engine: Engine) -> Iterator[int]:
    """Replace a few blends and yield one's id, for ever. The store changes, but does not grow."""
    for step in count():
        start = step * _OVERWRITES % BLENDS
        place = len(corpus) * start // BLENDS
        for batch in corpus.blends(range(place, place + 1), range(start, start + _OVERWRITES)):
            engine.write(batch)
        yield start


def _share(total: int, stage: int) -> range:
    return range(total * stage // _STAGES, total * (stage + 1) // _STAGES)


def _search_until(done: threading.Event, engine: Engine, queries: Matrix) -> list[float]:
    seconds = []
    for query in cycle(queries):
        started = time.perf_counter()
        engine.search(query, K)
        seconds.append(time.perf_counter() - started)
        if done.wait(_QUERY_PAUSE):
            break
    return seconds


def _compare_with_exact(engine: Engine, queries: Matrix) -> tuple[list[float], list[float]]:
    """Return each query's recall, and the time of its exact search. A tie with the last counts."""
    recalls, seconds = [], []
    for query in queries:
        started = time.perf_counter()
        last = engine.search(query, K, exact=True)[-1]
        seconds.append(time.perf_counter() - started)
        recalls.append(sum(hit.score >= last.score - _TIE for hit in engine.search(query, K)) / K)
    return recalls, seconds
