"""Nodes that die, join, restart and freeze."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
from kafka import KafkaProducer

from jlstream import Projection
from tests.support.broker import wait_for
from tests.support.cli import status
from tests.support.cluster import POINTS, SEED, Cluster, message, result, settled
from tests.support.stream import each_client, reader_of

OLD = 600
IS_OLD = {"must": [{"key": "n", "range": {"lt": OLD}}]}
VECTORS = np.random.default_rng(0).normal(size=(OLD, 8)).astype(np.float32)
QUICK = {"session_timeout": 6}  # Short, but long enough for a node on a loaded machine.


def point(n):
    return message(n, VECTORS[n % OLD], n=n)


@contextmanager
def repeating(step):
    """Call `step` with 0, 1, 2 and so on, on a thread, and yield the list of what it returns."""
    stop, returned = threading.Event(), []

    def repeat():
        while not stop.wait(0.02):
            returned.append(step(len(returned)))

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield returned
        finally:
            stop.set()
        running.result()


def count_old(node, query=""):
    return node.http.post(f"{POINTS}/count{query}", json={"filter": IS_OLD})


@each_client
def test_under_load_a_node_dies_and_another_joins(broker, tmp_path, client):
    with (
        Cluster(broker, tmp_path, source={"client": client}, cluster=QUICK) as cluster,
        closing(KafkaProducer(bootstrap_servers=broker.address)) as producer,
    ):
        a, b, c = cluster.start("a", "b", "c")
        cluster.send(map(point, range(OLD)))
        settled([a, b, c], OLD)
        of_b = sum(row["points"] for row in a.table() if row["node"] == "b")

        def produce(step):
            key, value = point(OLD + step)
            producer.send(cluster.topic, value, key).get(60)

        with repeating(produce) as sent, repeating(lambda _: count_old(c)) as answers:
            b.kill()
            refused, partial = count_old(a), count_old(a, "?allow_partial=true").json()
            assert refused.status_code == 503
            assert "partitions 2, 3: node b" in refused.text
            assert partial["partial"]["missing_partitions"] == [2, 3]
            assert partial["result"]["count"] == OLD - of_b
            assert settled([a, c]) == [{0, 1, 2}, {3, 4, 5}]
            [d] = cluster.start("d")
            assert settled([a, c, d]) == [{0, 1}, {2, 3}, {4, 5}]

        assert {answer.status_code for answer in answers} == {200, 503}
        assert {result(answer)["count"] for answer in answers if answer.is_success} == {OLD}
        total = OLD + len(sent)
        shares = settled([a, c, d], total)
        assert [found["id"] for found in d.scroll()] == list(range(total))
        wait_for(lambda: [node.on_disk() for node in (a, c, d)] == shares)
        stores = [status(node.store)["partitions"].values() for node in (a, c, d)]
        assert sum(part["written"] for parts in stores for part in parts) == total


def test_a_quick_restart_moves_nothing_and_resumes(broker, tmp_path):
    with Cluster(broker, tmp_path, cluster={"session_timeout": 120}) as cluster:
        a = cluster.node("a", source={"client": "kafka-python"}).start()
        b = cluster.node("b", source={"client": "confluent-kafka"}).start()
        cluster.send(map(point, range(OLD)))
        shares = settled([a, b], OLD)
        wait_for(lambda: [a.on_disk(), b.on_disk()] == shares)
        for turn, (node, other, how) in enumerate([(a, b, signal.SIGTERM), (b, a, signal.SIGKILL)]):
            own = sum(row["points"] for row in node.table() if row["node"] == node.folder.name)
            assignments = other.log().count("The group assigns")
            node.run.stop(how)
            hidden = next(n for n in range(OLD) if get(other, n).status_code != 200)
            assert "unless in partitions" in get(other, hidden).text
            cluster.send(map(point, range(OLD + 30 * turn, OLD + 30 * turn + 30)))
            assert settled([node.start(), other], OLD + 30 * turn + 30)[0] == shares[turn]
            assert other.log().count("The group assigns") == assignments
            assert "Building" not in node.log()
            assert 0 < result(node.http.get("/dashboard/data"))["records"] <= 30 < own


def get(node, name):
    return node.http.get(f"{POINTS}/{name}?allow_partial=true")


def test_a_frozen_node_does_not_answer_for_what_it_has_lost(broker, tmp_path):
    with Cluster(broker, tmp_path, cluster=QUICK) as cluster:
        a, b = cluster.start("a", "b")
        cluster.send(map(point, range(OLD)))
        settled([a, b], OLD)
        with frozen(b):
            partial = count_old(a, "?allow_partial=true").json()["partial"]
            assert partial["missing_partitions"][-3:] == [3, 4, 5]
            wait_for(lambda: "assigns partitions 0, 1, 2, 3, 4, 5" in last_assignment(a))
            cluster.send((b"%d" % n, None) for n in range(100))
            settled([a], OLD - 100)
        with repeating(lambda _: count_old(b)) as answers:
            first = count_old(b)
            settled([a, b], OLD - 100)
        counts = {result(answer)["count"] for answer in (first, *answers) if answer.is_success}
        assert counts <= {OLD - 100}
        assert b.count() == OLD - 100


def test_shards_of_a_relays_output_take_up_added_partitions(broker, tmp_path):
    projection = Projection(input_dim=8, dim=4, seed=SEED)
    projected = projection(VECTORS[:60])
    records = [(b"%d" % n, row.tobytes()) for n, row in enumerate(projected)]
    relayed = [("jlstream.fingerprint", projection.fingerprint.encode())]
    settings = {"source": {"format": "float32"}, "store": {"keep_originals": False}}
    topic = broker.topic(1, cleanup_policy="compact")
    with Cluster(broker, tmp_path, topic=topic, projection={"dim": 4}, **settings) as cluster:
        a, b = cluster.start("a", "b")
        broker.send(topic, records[:30], headers=relayed)
        wait_for(lambda: b.table() and b.table()[0]["points"] == 30)
        b.run.logged("assigns no partition")
        wait_for(lambda: b.http.get("/readyz").is_success)
        assert result(b.http.get("/dashboard/data"))["count"] == 0
        broker.admin.create_partitions({topic: 2})
        wait_for(lambda: len(broker.admin.describe_topics([topic])[0]["partitions"]) == 2)
        broker.send(topic, records[30:], headers=relayed, partition=1)
        assert settled([a, b], 60) == [{0}, {1}]
        cosines = projected @ projected[7] / np.linalg.norm(projected, axis=1)
        expected = list(map(str, np.argsort(-cosines)[:11]))
        assert [str(hit["id"]) for hit in b.query(VECTORS[7])] == expected[:10]
        assert [str(hit["id"]) for hit in b.query(7)] == expected[1:]


def last_assignment(node):
    return node.log().rpartition("The group ")[2]


@contextmanager
def frozen(node):
    """Stop a node and the child that is its place in the group."""
    parent = node.run.process.pid
    processes = [parent, reader_of(parent)]
    for process in processes:
        os.kill(process, signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            os.kill(process, signal.SIGCONT)
