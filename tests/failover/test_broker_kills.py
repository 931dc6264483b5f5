"""Brokers are killed one after another under a store and a relay of each client."""

import os
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from jlstream.engine import Engine
from jlstream.options import StoreOptions
from tests.support.broker import free_ports, wait_for
from tests.support.cli import running, status, write_config
from tests.support.stream import CLIENTS, point

KILLS = int(os.environ.get("JLSTREAM_TEST_KILLS", "20"))
HUNG_SECONDS = 120
"""Four times the deadline of a call to Kafka."""
REPLICAS = [[1, 2, 3], [2, 3, 1], [3, 1, 2]]


class Feeder:
    """Sends 100 new points a second, each once. `count` is how many Kafka has taken."""

    def __init__(self, brokers, topic):
        self.count = 0
        self._faults = []
        self._done = threading.Event()
        servers = ",".join(brokers.address)
        settings = {"bootstrap.servers": servers, "enable.idempotence": True, "log_level": 0}
        self._producer = Producer(settings | {"message.timeout.ms": 0})
        self._thread = threading.Thread(target=self._send, args=[topic], daemon=True)
        self._thread.start()

    def _send(self, topic):
        number = 0
        while not self._done.wait(0.01):
            key, value = point(number, [number, 1, 2])
            self._producer.produce(topic, value, key, on_delivery=self._delivered)
            self._producer.poll(0)
            number += 1

    def _delivered(self, error, message):
        self._faults += [error] if error else []
        self.count += 1

    def close(self):
        self._done.set()
        self._thread.join()
        assert self._producer.flush(HUNG_SECONDS) == 0 and not self._faults


class Follower:
    """`jlstream run` in a process of its own, which must never end by itself."""

    def __init__(self, stack, folder, **sections):
        folder.mkdir()
        projection, server = {"input_dim": 3, "seed": 1}, {"port": free_ports(1)[0]}
        config = write_config(folder, projection=projection, server=server, **sections)
        self.run = stack.enter_context(running(folder, "run", config))
        self.http = stack.enter_context(closing(self.run.client()))

    def metric(self, name):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        return next(s.value for f in families for s in f.samples if s.name == f"jlstream_{name}")


def seconds_to_go_on(brokers, topic, followers, fed=True):
    """Return how long each took to commit, in every partition, a record that came after now."""
    started, waits = time.monotonic(), {}
    goals = before = brokers.ends(topic)  # Which needs a live leader for each partition.
    while fed and any(goals[part] == end for part, end in before.items()):
        assert time.monotonic() < started + HUNG_SECONDS, "the feeder hangs"
        goals = brokers.ends(topic)
    while len(waits) < len(followers):
        for name in followers.keys() - waits.keys():
            run, waited = followers[name].run, time.monotonic() - started
            assert run.process.poll() is None, f"{name} has ended:\n{run.log.read_text()}"
            assert waited < HUNG_SECONDS, f"{name} hangs:\n{run.log.read_text()}"
            reached = brokers.group_offsets(name)
            if all(reached.get(part, 0) >= goal for part, goal in goals.items()):
                waits[name] = time.monotonic() - started
        time.sleep(0.5)
    return waits


@pytest.mark.timeout(300 + 2 * HUNG_SECONDS * KILLS)
def test_a_store_and_a_relay_lose_nothing_double_nothing_and_never_hang(brokers, tmp_path):
    topic, followers, waits = brokers.topic("points", REPLICAS), {}, []
    brokers.make_coordinators()
    with ExitStack() as stack:
        for client in CLIENTS:
            source = {"bootstrap_servers": brokers.address, "topic": topic, "client": client}
            sections = {
                "store": {"store": {"path": tmp_path / client}},
                "relay": {"sink": {"topic": brokers.topic(client, REPLICAS)}},
            }
            for role, own in sections.items():
                name = f"{client}-{role}"
                followers[name] = Follower(
                    stack, tmp_path / name, source=source | {"group": name}, **own
                )
        with closing(Feeder(brokers, topic)) as feeder:
            seconds_to_go_on(brokers, topic, followers)
            for kill in range(KILLS):
                led = ("__consumer_offsets", "__transaction_state", topic)[kill % 3]
                victim = brokers.leader(led)
                brokers.kill(victim)
                with ThreadPoolExecutor(1) as pool:
                    # Every other one stays down, since its return could wake a client that hangs.
                    back = pool.submit(brokers.start, victim) if kill % 2 else None
                    waits.append(seconds_to_go_on(brokers, topic, followers))
                shown = ", ".join(f"{name} {waits[-1][name]:.0f} s" for name in followers)
                print(f"kill {kill + 1}: broker {victim}, leader of {led}: {shown}", flush=True)
                if back:
                    back.result()
                else:
                    brokers.start(victim)
                brokers.wait_until_in_sync()
        seconds_to_go_on(brokers, topic, followers, fed=False)
        for name, follower in followers.items():
            wait_for(lambda follower=follower: follower.http.get("/readyz").status_code == 200)
            assert follower.metric("gaps_total") == 0
            assert follower.run.stop() == 0
            times = sorted(each[name] for each in waits)
            print(
                f"{name}: went on after {times[KILLS // 2]:.0f} s (median), at most {times[-1]:.0f}"
            )
    sent = Counter(range(feeder.count))
    assert Counter(int(record.key) for record in brokers.read(topic)) == sent
    for client in CLIENTS:
        assert Counter(int(record.key) for record in brokers.read(client)) == sent
        assert status(tmp_path / client)["written"] == feeder.count
        with Engine.open(StoreOptions(tmp_path / client), read_only=True) as store:
            assert Counter(hit.id for hit in store.scroll(None, feeder.count + 1)) == sent
    print(f"{feeder.count:,} records over {KILLS} kills: each is once in each store and each sink")
