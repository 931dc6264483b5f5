"""Kafka to searchable, beside a consumer that does nothing and beside a plain script.

    python scripts/bench/kafka_ingest.py

The topic is filled first. Each contender runs in a fresh process, and its rate is taken from its
first batch to its last, which leaves out imports and connecting. jlstream has default settings and
is durable; the plain script keeps nothing on disk. The peers have the C checksum, no metrics, large
polls, and the better of kafka-python's fetch size and jlstream's.
"""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from corpora import DATASETS, Dataset
from local_kafka import Broker, broker, cpu_seconds
from measuring import met, print_table

RUNS = {"float32": 3, "json": 1}  # A run of the plain script is long enough to be steady.
FETCH_BYTES = 1 << 20, 4 << 20
TARGETS = (
    ("float32", "kafka-python", "peer", 0.65),
    ("float32", "confluent-kafka", "kafka-python", 2),
    ("json", "kafka-python", "peer", 5),
)


@dataclass(frozen=True)
class Job:
    """A filled topic."""

    address: str
    topic: str
    format: Any
    metric: Any
    count: int
    input_dim: int


class Result(NamedTuple):
    """Records a second, and CPU seconds a record, the broker's left out."""

    rate: float
    cpu: float


class Stopwatch:
    """Notes the time, and the CPU time of this process and its children, at two batches."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._marks: list[tuple[int, float, float]] = []

    def start(self, done: int) -> None:
        if done and not self._marks:
            self._mark(done)

    def tick(self, done: int, total: int | None = None) -> None:
        self.start(done)
        if done == self._count and len(self._marks) == 1:
            self._mark(done)

    def _mark(self, done: int) -> None:
        now, children = time.perf_counter(), Path("/proc/thread-self/children").read_text().split()
        cpu = time.process_time() + sum(cpu_seconds(int(pid)) for pid in children)
        self._marks.append((done, now, cpu))

    def result(self) -> Result:
        records, seconds, cpu = (last - first for first, last in zip(*self._marks, strict=True))
        return Result(records / seconds, cpu / records)


def polls(job: Job, fetch_bytes: int, watch: Stopwatch) -> Iterator[list[Any]]:
    part, done = TopicPartition(job.topic, 0), 0
    settings = {"max_poll_records": 4096, "max_partition_fetch_bytes": fetch_bytes}
    consumer = KafkaConsumer(bootstrap_servers=job.address, metrics_enabled=False, **settings)
    with closing(consumer):
        consumer.assign([part])
        consumer.seek(part, 0)
        while done < job.count:
            if records := consumer.poll(1000).get(part):
                yield records
                done += len(records)
                watch.tick(done)


def bare_consumer(fetch_bytes: int, job: Job) -> Result:
    watch = Stopwatch(job.count)
    for _ in polls(job, fetch_bytes, watch):
        pass
    return watch.result()


def plain_script(fetch_bytes: int, job: Job) -> Result:
    import faiss
    from sklearn.random_projection import GaussianRandomProjection

    watch, dim = Stopwatch(job.count), job.input_dim // 2
    project = GaussianRandomProjection(dim).fit(np.zeros((1, job.input_dim), np.float32))
    index, ids = faiss.IndexFlatL2(dim), []
    for records in polls(job, fetch_bytes, watch):
        messages = [json.loads(record.value) for record in records]
        ids += [message["id"] for message in messages]
        vectors = np.array([message["vector"] for message in messages], np.float32)
        index.add(project.transform(vectors))
    assert index.ntotal == len(ids) == job.count
    return watch.result()


def ours(client: Any, job: Job) -> Result:
    from jlstream.engine import Engine
    from jlstream.kafka.options import KafkaOptions
    from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
    from jlstream.runner.ingest import ingest

    source = KafkaOptions(
        bootstrap_servers=job.address, topic=job.topic, format=job.format, client=client
    )
    settings = ProjectionOptions(input_dim=job.input_dim), IndexOptions(metric=job.metric)
    watch = Stopwatch(job.count)
    with (
        TemporaryDirectory() as folder,
        Engine.open(StoreOptions(Path(folder, "store")), *settings) as engine,
    ):
        write = engine.write

        def timed_write(batch: Any) -> None:
            watch.start(len(batch))  # Before the first commit, since the reader runs on during it.
            write(batch)

        with patch.object(engine, "write", timed_write):
            ingest(source, lambda _: engine, until_idle=True, progress=watch.tick)
        assert len(engine) == job.count
    return watch.result()


def alone(contender: Callable[[Job], Result], job: Job) -> Result:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(contender, job).result()


def compare(kafka: Broker, data: Dataset, format: str) -> dict[str, Result]:
    """Return the medians of each client, and of the format's peer."""
    topic = kafka.topic(f"{data.name}-{format}")
    kafka.fill(topic, data.vectors, format)
    job = Job(kafka.address, topic, format, data.metric, *data.vectors.shape)
    alone(partial(bare_consumer, FETCH_BYTES[0]), job)  # This warms the broker up.
    peer = plain_script if format == "json" else bare_consumer
    contenders: dict[Any, Callable[[Job], Result]] = {
        **{size: partial(peer, size) for size in FETCH_BYTES},
        **{client: partial(ours, client) for client in ("kafka-python", "confluent-kafka")},
    }
    runs = [
        {name: alone(run, job) for name, run in contenders.items()} for _ in range(RUNS[format])
    ]
    medians = {
        name: Result(*map(statistics.median, zip(*(run[name] for run in runs), strict=True)))
        for name in contenders
    }
    medians["peer"] = max(medians.pop(size) for size in FETCH_BYTES)
    return medians


def main() -> None:
    rates, ratios = [], []
    with broker() as kafka:
        for load in DATASETS.values():
            data, rate = load(), {}
            for format, peer in ("float32", "bare consumer"), ("json", "plain script"):
                for name, result in compare(kafka, data, format).items():
                    who = peer if name == "peer" else f"jlstream, {name}"
                    figures = f"{result.rate:,.0f}", f"{1e6 * result.cpu:.1f}"
                    rates.append((data.name, format, who, *figures))
                    rate[format, name] = result.rate
            for format, over, under, target in TARGETS:
                ratio = rate[format, over] / rate[format, under]
                what = data.name, format, f"{over} over {under}"
                ratios.append((*what, f"{ratio:.2f}", target, met(ratio >= target)))
    print_table(["data", "format", "contender", "records/s", "CPU µs a record"], rates)
    print_table(["data", "format", "ratio", "measured", "target", "met"], ratios)


if __name__ == "__main__":
    main()
