"""Measure filtered searches, the cost of HTTP, and searches while Kafka streams in.

python scripts/bench/serving.py [filters] [http] [json] [float32]

The store starts with 100,000 text embeddings. `json` and `float32` each stream as many again
through a real broker into `jlstream run`, in that format, while this process sends queries.
"""

import http.client
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import orjson
import yaml
from confluent_kafka import Producer
from numpy.typing import NDArray

from corpora import Dataset, wordnet
from jlstream import Collection
from local_kafka import broker
from measuring import met, print_table

Row = tuple[str, ...]
Where = dict[str, Any]
Doubles = NDArray[np.float64]

POINTS = "/collections/embeddings/points"
RATE = 10_000
TICK = 0.01
"""The producer sends, and the client asks, once in this many seconds."""
WARM_ROUNDS = 2
SECONDS = 10


def row(what: str, measured: str, beside: str, target: str, passed: bool) -> Row:
    return what, measured, beside, target, met(passed)


def ms(seconds: float) -> str:
    return f"{1000 * seconds:.2f} ms"


def build(path: Path, data: Dataset) -> dict[str, NDArray[np.int64]]:
    """Store the vectors. `rank` is random; `topic` is a cluster, which most queries miss."""
    random, count = np.random.default_rng(0), len(data.vectors)
    fields = {
        "rank": random.permutation(count),
        "topic": (data.vectors @ data.vectors[:10].T).argmax(1),
    }
    payloads = [
        {"rank": rank, "topic": f"t{topic}"}
        for rank, topic in zip(fields["rank"].tolist(), fields["topic"].tolist(), strict=True)
    ]
    with Collection.open(path, input_dim=384, seed=0, indexed_fields=list(fields)) as store:
        for start in range(0, count, 10_000):
            part = slice(start, start + 10_000)
            store.upsert(range(count)[part], data.vectors[part], payloads[part])
    return fields


def medians(count: int, *calls: Callable[[int], object]) -> list[float]:
    """Time each call on queries 0 to count - 1. They take turns, so noise falls on all alike."""
    seconds = np.empty((len(calls), count))
    for block in np.array_split(np.arange(count), count // 50):
        for place, call in enumerate(calls):
            for number in block.tolist():
                started = time.perf_counter()
                call(number)
                seconds[place, number] = time.perf_counter() - started
    return list(np.median(seconds, axis=1))


def below(bound: int, number: int) -> Where:
    return {"must": [{"key": "rank", "range": {"gt": -1 - number, "lt": bound}}]}


def in_cluster(number: int) -> Where:
    return {"must": [{"key": "topic", "match": {"any": ["t0", f"absent {number}"]}}]}


def filters(path: Path, data: Dataset, fields: dict[str, NDArray[np.int64]]) -> Iterator[Row]:
    """Each query spells its filter differently, so that no selection is found in a cache."""
    queries = data.queries[:500]
    scores = queries @ data.vectors.T
    cases: list[tuple[str, Callable[[int], Where], NDArray[np.bool_]]] = [
        ("range", partial(below, bound), fields["rank"] < bound)
        for bound in (100_000, 50_000, 25_000, 20_000, 17_000, 14_000, 10_000, 3000, 1000, 100, 10)
    ]
    cases.append(("one cluster", in_cluster, fields["topic"] == 0))
    with Collection.open(path) as store:
        store.settle()
        for name, where, passing in cases:
            recall, plain, fresh, repeated = filtered(store, queries, scores, where, passing)
            yield row(
                f"filter: {name}, {100 * passing.mean():.3g}% match",
                f"recall {recall:.4f}, {ms(fresh)}",
                f"{fresh / plain:.2f}× unfiltered ({ms(plain)}); {repeated / plain:.2f}× repeated",
                "recall 0.99",
                recall >= 0.99,
            )


def filtered(
    store: Collection,
    queries: NDArray[np.float32],
    scores: NDArray[np.float32],
    where: Callable[[int], Where],
    passing: NDArray[np.bool_],
) -> list[float]:
    """Return recall@10, and the median seconds with no filter, a new one and a repeated one."""
    tenth = np.partition(scores[:, passing], -10, axis=1)[:, -10]
    found = 0
    for number, query in enumerate(queries):
        ids = [int(hit.id) for hit in store.search(query, where=where(0))]
        found += int(np.sum(passing[ids] & (scores[number, ids] >= tenth[number] - 1e-6)))
    seconds = medians(
        len(queries),
        lambda number: store.search(queries[number]),
        lambda number: store.search(queries[number], where=where(number)),
        lambda number: store.search(queries[number], where=where(0)),
    )
    return [found / (10 * len(queries)), *seconds]


class Client:
    """The standard library's client, on one connection that is kept alive."""

    def __init__(self, port: int, data: Dataset) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        self._queries = data.queries

    def post(self, route: str, body: object) -> Any:
        text = orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
        self.connection.request("POST", f"{POINTS}/{route}", text)
        return orjson.loads(self.connection.getresponse().read())["result"]

    def search(self, number: int) -> None:
        query = self._queries[number % len(self._queries)]
        assert len(self.post("query", {"query": query, "with_payload": True})["points"]) == 10

    def is_ready(self) -> bool:
        with suppress(OSError), closing(self.connection):
            self.connection.request("GET", "/readyz")
            return self.connection.getresponse().status == 200
        return False


@contextmanager
def running(path: Path, data: Dataset, **sections: object) -> Iterator[Client]:
    """Run `jlstream run` on a copy of the store."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with TemporaryDirectory(dir=path.parent) as folder:
        shutil.copytree(path, Path(folder) / "data")
        os.sync()  # Or the store's first commit would wait for the copy.
        config = Path(folder) / "config.yaml"
        settings = {"store": {"path": f"{folder}/data"}, "server": {"port": port}}
        config.write_text(yaml.safe_dump(settings | sections))
        command = [sys.executable, "-m", "jlstream", "run", config, "--log-level", "warning"]
        with subprocess.Popen(command) as process:
            try:
                client = Client(port, data)
                while not client.is_ready():
                    assert process.poll() is None, "jlstream run ended"
                    time.sleep(0.1)
                yield client
            finally:
                process.terminate()


def overhead(path: Path, data: Dataset) -> Iterator[Row]:
    with running(path, data) as client, Collection.open(path) as store:
        calls = (lambda number: store.search(data.queries[number])), client.search
        medians(200, *calls)
        direct, served = medians(len(data.queries), *calls)
    beside = f"{ms(served)} over HTTP, {ms(direct)} in process"
    added = served - direct
    yield row("HTTP adds, at the median", ms(added), beside, "0.7 ms", added <= 0.0007)


@cache
def messages(format_: str) -> Sequence[bytes]:
    """Encode the stored vectors again, each moved a little, so the stream is like real data."""
    stored = wordnet().vectors
    vectors = stored + 0.005 * np.random.default_rng(1).standard_normal(stored.shape, np.float32)
    if format_ == "float32":
        return [vector.tobytes() for vector in vectors]
    return [
        orjson.dumps(
            {"vector": vector, "payload": {"rank": number, "topic": "new"}},
            option=orjson.OPT_SERIALIZE_NUMPY,
        )
        for number, vector in enumerate(vectors)
    ]


def produce(address: str, topic: str, format_: str, count: int) -> Doubles:
    """Send records at RATE, and return when each was handed to the Kafka client."""
    values = messages(format_)
    producer = Producer({"bootstrap.servers": address, "linger.ms": 1, "acks": 1})
    producer.list_topics(topic)
    step, sent, start = round(RATE * TICK), np.empty(count), time.time()
    for low in range(0, count, step):
        time.sleep(max(0, start + low / RATE - time.time()))
        sent[low : low + step] = time.time()
        for number in range(low, low + step):
            producer.produce(topic, values[number], b"new%d" % number)
        producer.poll(0)
    assert producer.flush(60) == 0
    return sent


def watch(client: Client, done: Callable[[int], bool]) -> Doubles:
    """Each tick, time a search and count the points. Return rows of (time, seconds, count)."""
    rows: list[tuple[float, float, int]] = []
    while not rows or not done(rows[-1][2]):
        started = time.time()
        client.search(len(rows))
        seconds = time.time() - started
        count = client.post("count", {})["count"]
        rows.append((time.time(), seconds, count))
        time.sleep(max(0, started + TICK - time.time()))
    return np.array(rows)


def streaming(path: Path, data: Dataset, format_: str) -> Iterator[Row]:
    count, stored = RATE * SECONDS, len(data.vectors)
    with (
        broker() as kafka,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as producer,
    ):
        source = {"kind": "kafka", "bootstrap_servers": kafka.address, "format": format_}
        topic = kafka.topic("warming")  # The broker's code is compiled as it runs.
        with running(path, data, source=source | {"topic": topic}):
            for _ in range(WARM_ROUNDS):
                producer.submit(produce, kafka.address, topic, format_, count).result()
        os.sync()
        topic = kafka.topic("embeddings")
        with running(path, data, source=source | {"topic": topic}) as client:
            until = time.time() + SECONDS / 2
            idle = watch(client, lambda _: time.time() > until)[100:]
            sending = producer.submit(produce, kafka.address, topic, format_, count)
            busy = watch(client, lambda seen: seen == stored + count or time.time() > until + 60)
            sent = sending.result()
    assert busy[-1, 2] == stored + count, "the store did not catch up"
    yield from judge(format_, idle, busy[busy[:, 0] > sent[0]] - (0, 0, stored), sent)


def judge(format_: str, idle: Doubles, busy: Doubles, sent: Doubles) -> Iterator[Row]:
    """One partition keeps order, so record i is searchable once the count passes i."""
    rate = (len(sent) - RATE * TICK) / (sent[-1] - sent[0])
    load, at_rate = f"{rate:,.0f} {format_} records/s", rate > 0.99 * RATE
    calm, loaded = (float(np.quantile(rows[:, 1], 0.99)) for rows in (idle, busy))
    beside = f"{loaded / calm:.2f}× idle ({ms(calm)})"
    yield row(f"query p99, {load}", ms(loaded), beside, "under 5×", at_rate and loaded < 5 * calm)
    seen = busy[np.searchsorted(busy[:, 2], np.arange(len(sent)), side="right"), 0]
    median, p99 = np.quantile(seen - sent, (0.5, 0.99))
    beside = f"median {ms(median)}"
    yield row(f"sent to searchable p99, {load}", ms(p99), beside, "100 ms", at_rate and p99 < 0.1)


def main(parts: Sequence[str] = ()) -> None:
    data = wordnet()
    with TemporaryDirectory() as folder:
        path = Path(folder) / "store"
        fields = build(path, data)
        tables = {
            "filters": filters(path, data, fields),
            "http": overhead(path, data),
            "json": streaming(path, data, "json"),
            "float32": streaming(path, data, "float32"),
        }
        rows = (cells for part in parts or tables for cells in tables[part])
        print_table(("what", "measured", "beside", "target", "met"), rows)


if __name__ == "__main__":
    main(sys.argv[1:])
