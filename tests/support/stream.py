"""Messages, sources and running pipelines for the tests of sources and the runner."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from jlstream.kafka.options import KafkaOptions
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.sources.meter import SourceMeter
from tests.support.broker import wait_for

CLIENTS = ("kafka-python", "confluent-kafka")
each_client = pytest.mark.parametrize("client", CLIENTS)


def point(name, vector=None, **payload):
    """Return the key and value of a plain message."""
    record = {"id": name, "vector": vector or [1, 2, sum(str(name).encode())]}
    record |= {"payload": payload} if payload else {}
    return str(name).encode(), json.dumps(record).encode()


def points(start, stop):
    return [point(number) for number in range(start, stop)]


def source(broker, topic, client="kafka-python", **settings):
    settings = {"bootstrap_servers": broker.address, "group": f"{topic}-readers"} | settings
    return KafkaOptions(topic=topic, client=client, **settings)


class Pipeline:
    """A store that stays open over any number of runs."""

    def __init__(self, path, *, metric="l2", keep_originals=None, **projection):
        self.path = path
        self.engine = None
        self.meter = SourceMeter()
        self._store = StoreOptions(path, keep_originals=keep_originals)
        self._index = IndexOptions(metric=metric)
        self._projection = projection

    def open(self, input_dim=None):
        from jlstream.engine import Engine

        settings = {"input_dim": input_dim} | self._projection
        if self.engine is None and settings["input_dim"]:
            self.engine = Engine.open(self._store, ProjectionOptions(**settings), self._index)
        return self.engine

    def run(self, options, **settings):
        from jlstream.runner.ingest import ingest

        settings = {
            "until_idle": True,
            "meter": self.meter,
            "metric": self._index.metric,
        } | settings
        return ingest(options, self.open, **settings)

    def running(self, options, **settings):
        return in_background(self.run, options, until_idle=False, **settings)

    def wait_until_caught_up(self, count):
        wait_for(lambda: self.meter.snapshot().caught_up and len(self.ids()) == count)

    def ids(self):
        return [] if self.engine is None else [hit.id for hit in self.engine.scroll(None, 100_000)]

    def letters(self):
        path = self.path / "dead-letters.jsonl"
        return (
            [json.loads(line) for line in path.read_bytes().splitlines()] if path.exists() else []
        )

    def offset(self, topic, partition=0):
        return self.engine.positions[f"kafka:{topic}[{partition}]"]["offset"]

    def close(self):
        if self.engine is not None:
            self.engine.close()
            self.engine = None


def gaps_of(pipeline):
    gaps = pipeline.engine.status()["notes"].get("gaps", [])
    return [(gap["start"], gap["end"], gap["cause"]) for gap in gaps]


@contextmanager
def in_background(function, *arguments, **settings):
    """Yield the future of a function that takes `stop`, and stop it at the end."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function, *arguments, stop=stop, **settings)
        try:
            yield future
        except AssertionError:
            if future.done():
                future.result()
            raise
        finally:
            stop.set()


def parent_of(pid):
    """Return a process's parent, or None once the process has ended."""
    with suppress(OSError):
        state, parent = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[:2]
        return None if state == b"Z" else int(parent)


def reader_of(parent):
    """Return the child that reads Kafka for a process, if it has one."""
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_child = parent_of(path.name) == parent
            if is_child and b"sources.child_process" in (path / "cmdline").read_bytes():
                return int(path.name)
    return None


def transactional(broker, name):
    """Return a producer that is ready for transactions. An earlier one of this name is fenced."""
    from confluent_kafka import Producer

    settings = {"transactional.id": name, "retry.backoff.ms": 10, "log_level": 0}
    producer = Producer({"bootstrap.servers": broker.address, **settings})
    producer.list_topics(timeout=60)  # Unconnected, the next step would wait half a second.
    producer.init_transactions(60)
    return producer


def transact(broker, topic, *transactions):
    """Send each (messages, commit) in a transaction of its own."""
    producer = transactional(broker, topic)
    for messages, commit in transactions:
        producer.begin_transaction()
        for key, value in messages:
            producer.produce(topic, value, key)
        producer.flush(60)
        (producer.commit_transaction if commit else producer.abort_transaction)(60)
