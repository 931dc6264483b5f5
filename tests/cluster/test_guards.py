"""What a node refuses, and what it warns of."""

import json
import socket
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from kafka import TopicPartition

from jlstream.cluster.options import ClusterOptions, NodeAddress
from jlstream.cluster.peers.client import PeerClient
from jlstream.cluster.peers.directory import Peer
from jlstream.cluster.shards.reads import ShardRead
from jlstream.cluster.shards.retention import expiring_by
from jlstream.kafka.clients import open_consumer
from jlstream.kafka.interface import GroupMembership
from jlstream.server.options import ServerOptions
from jlstream.server.serving import serve
from tests.support.broker import wait_for
from tests.support.cli import status
from tests.support.cluster import POINTS, SEED, Cluster, message, settled
from tests.support.command import jlstream
from tests.support.stream import in_background, source

KEYS = {"api_key": "writes", "read_only_api_key": "reads"}


@contextmanager
def listener(status=200, body=b"", *, awaits_check=False, **headers):
    """Yield a loopback port that gives one reply, and the keys that it has been sent."""
    keys, checked = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            keys.extend(self.headers.get_all("api-key", []))
            self.rfile.read(int(self.headers.get("content-length", 0)))
            if awaits_check and self.command == "POST":
                assert checked.wait(60)
            checked.set()
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_port, keys
        finally:
            server.shutdown()


def ask(port, server=None, **cluster):
    """Return why the node at `port` did not answer for a partition, or None if it did."""
    options, address = (
        ClusterOptions(group="g", node="a", **cluster),
        NodeAddress("127.0.0.1", port),
    )
    with closing(
        PeerClient(options, server or ServerOptions(**KEYS), address, "signature")
    ) as peers:
        [answer] = peers.ask({Peer("b", address): [3]}, ShardRead("count"))()
        return answer.missing.get(3)


def test_the_key_goes_only_to_members_on_allowed_hosts(broker, tmp_path):
    def be_member(name, client_id, stop):
        options, place = (
            source(broker, cluster.topic),
            GroupMembership(cluster.topic, name, client_id),
        )
        with closing(open_consumer(options, place)) as consumer:
            while not stop.is_set():
                consumer.poll(1, 1)

    settings = {"cluster": {"allowed_hosts": ["127.0.0.1"]}, "server": KEYS}
    with (
        Cluster(broker, tmp_path, **settings) as cluster,
        listener() as (allowed, sent_to_allowed),
        listener() as (other, sent_to_other),
        in_background(be_member, "b", f"jlstream@127.0.0.1:{allowed}"),
        in_background(be_member, "c", f"jlstream@localhost:{other}"),
        in_background(be_member, "d", "some-other-consumer"),
    ):
        [a] = cluster.start("a")
        wait_for(lambda: {row["node"] for row in a.table()} == {*"abcd"})
        refused = a.http.post(f"{POINTS}/count")
        assert refused.status_code == 503
        assert f"localhost:{other} was not asked" in refused.text
        assert "'d' owns it, but is not a jlstream node" in refused.text
        assert set(sent_to_allowed) == {"reads"}
        assert sent_to_other == []


def test_neither_a_redirect_nor_a_proxy_gets_the_key(monkeypatch):
    with listener() as (elsewhere, sent_elsewhere):
        url = f"http://127.0.0.1:{elsewhere}/"
        monkeypatch.setenv("http_proxy", url)
        monkeypatch.setenv("no_proxy", "")
        with listener(307, location=url) as (port, _):
            assert "answers 307" in ask(port)
    assert sent_elsewhere == []


@pytest.mark.parametrize(
    ("answer", "taken"),
    [
        ({"points": [], "counts": [[3, 0]], "missing": []}, True),
        ({"points": [], "counts": [], "missing": []}, False),
        ({"points": [], "counts": [[3, 1], [4, 1]], "missing": []}, False),
        ({"points": [[1.5, 0, None, None]], "counts": [[3, 1]], "missing": []}, False),
        ("ok", False),
    ],
)
def test_a_reply_must_account_for_exactly_what_was_asked(answer, taken):
    with listener(body=json.dumps({"result": answer}).encode()) as (port, _):
        assert (ask(port) is None) == taken


def test_a_slow_node_is_waited_for_and_a_silent_one_is_not():
    answer = {"result": {"points": [], "counts": [[3, 0]], "missing": []}}
    with listener(body=json.dumps(answer).encode(), awaits_check=True) as (port, _):
        assert ask(port) is None
    with socket.create_server(("127.0.0.1", 0)) as never_accepts:
        assert "does not answer" in ask(never_accepts.getsockname()[1])


def test_a_node_with_tls_calls_only_over_tls_that_it_trusts(broker):
    tls = ServerOptions(port=0, tls_cert=broker.certificate, tls_key=broker.key, **KEYS)
    with listener() as (plain, sent):
        assert "does not answer" in ask(plain, tls, ca_file=broker.certificate)
    assert sent == []
    with serve(tls, None, None, writable=False) as secure:
        assert "CERTIFICATE_VERIFY_FAILED" in ask(secure.port, tls)
        assert "answers 404" in ask(secure.port, tls, ca_file=broker.certificate)


def test_another_seed_is_not_merged_and_a_namesake_waits(broker, tmp_path):
    with Cluster(broker, tmp_path) as cluster:
        [a] = cluster.start("a")
        settled([a])
        cluster.node("b", projection={"seed": SEED + 1}).start()
        namesake = cluster.node("again", cluster={"node": "a"}).start()
        namesake.run.logged("already has node a at 127.0.0.1")
        wait_for(lambda: "the nodes differ in" in a.http.post(f"{POINTS}/count").text)
        assert a.on_disk() == set(range(6))  # Since no node that agrees with it has them.
        assert "has one writer" in jlstream("run", a.config(), expect=1).stderr
        assert namesake.run.stop() == 0


def test_a_topic_that_expires_is_warned_of_and_losses_are_told(broker, tmp_path):
    topic = broker.topic(2, retention_ms=3_600_000)
    truncate = b"", json.dumps({"op": "t", "before": None, "after": None, "source": {}}).encode()
    broker.send(topic, [message(n, [1] * 8) for n in range(10)], partition=0)
    broken = [message("x", [1] * 8), truncate, (b"y", b"{oops"), message("z", [2] * 8)]
    broker.send(topic, broken, partition=1)
    broker.admin.delete_records({TopicPartition(topic, 0): 4})
    with Cluster(broker, tmp_path, topic=topic) as cluster:
        node = cluster.node("a")
        log = jlstream("run", node.config(), "--until-idle").stderr
        assert f"The topic {topic} expires records (retention.ms=3600000)" in log
        assert "offsets 0 to 3 expired" in log
        assert "Stored 8 records, rejected 2." in log
        letters = (node.store / "partition-1" / "dead-letters.jsonl").read_text()
        assert "a truncate reaches one partition only" in letters
        assert "6 points, stopped, GAP" in jlstream("status", "--store", node.store).stdout

        node.sections["source"]["topic"] = broker.topic()
        assert "holds shards of" in jlstream("run", node.config(), expect=1).stderr
        assert status(node.store)["count"] == 8


@pytest.mark.parametrize(
    ("policy", "ms", "size", "expected"),
    [
        ("compact", "1000", "1000", []),
        ("delete", "-1", "-1", []),
        ("delete", "-1", "0", ["retention.bytes=0"]),
        ("compact,delete", "5", "-1", ["retention.ms=5"]),
    ],
)
def test_only_a_deleting_topic_with_a_limit_is_lossy(policy, ms, size, expected):
    settings = {"cleanup.policy": policy, "retention.ms": ms, "retention.bytes": size}
    assert expiring_by(settings) == expected
