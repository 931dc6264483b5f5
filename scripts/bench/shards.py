"""Three shards beside one node, on six partitions, and the time to recover.

    python scripts/bench/shards.py

Fashion-MNIST goes through Kafka as raw float32. Recall is against exact search. Each change to
the group is made while points are being replaced and counted. Its clock stops when every node
that should own partitions does, and the count is whole again. All share this machine's cores.
"""

import itertools
import json
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from typing import Any

import orjson
from confluent_kafka import Producer

from corpora import Dataset, Matrix, fashion
from local_kafka import Broker, broker, running, wait_for
from measuring import K, ask, met, print_table, true_neighbours

PARTITIONS = 6
SESSION_SECONDS = 6
QUERIES = 500
REPLACED_A_SECOND = 500
POINTS = "/collections/embeddings/points"


@dataclass
class Node:
    """A process, and a connection to it."""

    name: str
    port: int
    process: subprocess.Popen[bytes]
    connection: HTTPConnection

    def call(self, path: str, body: object = None) -> Any:
        """Return the result of a request, or None if there is none."""
        sent = None if body is None else orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)
        for _ in range(2):  # The server hangs up on a connection that has long been idle.
            with suppress(OSError, HTTPException):
                self.connection.request("GET" if sent is None else "POST", path, sent)
                return json.load(self.connection.getresponse()).get("result")
            self.connection.close()
        return None

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def count(self) -> int | None:
        return (self.call(f"{POINTS}/count", {}) or {}).get("count")

    def nearest(self, query: Matrix) -> list[int]:
        hits = self.call(f"{POINTS}/query", {"query": query, "limit": K})["points"]
        return [int(hit["id"]) for hit in hits]

    def owners(self) -> list[str | None]:
        return [shard["node"] for shard in (self.call("/shards") or {}).get("shards", ())]


class Nodes(ExitStack):
    """Starts nodes on one topic, and kills them at the end."""

    def __init__(self, kafka: Broker, topic: str, input_dim: int) -> None:
        super().__init__()
        self._kafka = kafka
        self._topic = topic
        self._input_dim = input_dim

    def start(self, name: str, *, sharded: bool = True, port: int | None = None) -> Node:
        if port is None:
            with socket.create_server(("127.0.0.1", 0)) as spare:
                port = spare.getsockname()[1]
        source = {"bootstrap_servers": self._kafka.address, "topic": self._topic}
        config: dict[str, object] = {
            "source": {"kind": "kafka", **source, "format": "float32", "client": "confluent-kafka"},
            "projection": {"input_dim": self._input_dim, "seed": 7},
            "index": {"metric": "l2"},
            "store": {"path": str(self._kafka.folder / name)},
            "server": {"port": port},
        }
        if sharded:
            config["cluster"] = {"group": "nodes", "node": name, "session_timeout": SESSION_SECONDS}
        path = self._kafka.folder / f"{name}.yaml"
        process = self.enter_context(running(path, config, "--log-level", "error"))
        connection = self.enter_context(closing(HTTPConnection("127.0.0.1", port, timeout=60)))
        return Node(name, port, process, connection)


@contextmanager
def replacing(kafka: Broker, topic: str, vectors: Matrix) -> Iterator[None]:
    """Send the points again, under their own ids, so that the count must stay as it is."""
    stop, producer = threading.Event(), Producer({"bootstrap.servers": kafka.address})

    def send() -> None:
        numbers = itertools.cycle(range(len(vectors)))
        while not stop.wait(0.1):
            for number in itertools.islice(numbers, REPLACED_A_SECOND // 10):
                producer.produce(topic, vectors[number].tobytes(), b"%d" % number)
            producer.flush()

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def recover(nodes: list[Node], before: list[str | None], total: int) -> tuple[str, str, int]:
    """Time a change that has just been made. The first of `nodes` has been running throughout."""
    started, refused, names = time.perf_counter(), [], {node.name for node in nodes}

    def whole() -> bool:
        spread, count = set(nodes[0].owners()) == names, nodes[0].count()
        assert count in (None, total), f"a count of {count} was given as whole"
        if count is None:
            refused.append(time.perf_counter())
        return spread and count is not None

    wait_for(whole, 0.05)
    now = time.perf_counter()
    moved = sum(old != new for old, new in zip(before, nodes[0].owners(), strict=True))
    return f"{now - started:.1f}", f"{now - min(refused, default=now):.1f}", moved


def compare(nodes: Nodes, data: Dataset) -> list[Node]:
    """Print the recall of one node and of three, and return the three."""
    queries, total = data.queries[:QUERIES], len(data.vectors)
    truth = true_neighbours([data.vectors], queries)
    one = nodes.start("one", sharded=False)
    wait_for(lambda: one.count() == total, 0.2)
    time.sleep(5)  # For the merges that follow a load.
    alone = ask(one.nearest, queries, truth)
    one.kill()
    three = list(map(nodes.start, "abc"))
    wait_for(lambda: set(three[0].owners()) == {*"abc"} and three[0].count() == total, 0.2)
    time.sleep(5)
    results = {"one node": alone, "three shards": ask(three[0].nearest, queries, truth)}
    print_table(
        (f"{total:,} points", f"recall@{K}", "within 0.01 of one node", "query, ms"),
        (
            (name, f"{recall:.4f}", met(recall >= alone[0] - 0.01), f"{1000 * seconds:.2f}")
            for name, (recall, seconds) in results.items()
        ),
    )
    return three


def disturb(nodes: Nodes, three: list[Node], total: int) -> Iterator[tuple[object, ...]]:
    a, b, c = three
    before = a.owners()
    c.kill()
    c = nodes.start("c", port=c.port)
    yield "one of three is killed, and restarted at once", *recover([a, b, c], before, total)
    before = a.owners()
    b.kill()
    yield "one of three is killed", *recover([a, c], before, total)
    before = a.owners()
    yield "a third node is added", *recover([a, c, nodes.start("d")], before, total)


def main() -> None:
    data = fashion()
    with broker() as kafka, Nodes(kafka, "points", data.vectors.shape[1]) as nodes:
        topic = kafka.topic("points", PARTITIONS)
        kafka.fill(topic, data.vectors, "float32")
        three = compare(nodes, data)
        event = f"with session_timeout: {SESSION_SECONDS}"
        with replacing(kafka, topic, data.vectors):
            print_table(
                (event, "seconds to recover", "without whole answers", "partitions moved"),
                disturb(nodes, three, len(data.vectors)),
            )


if __name__ == "__main__":
    main()
