"""A real cluster of three brokers, on free loopback ports."""

import os
import subprocess
from contextlib import closing, suppress

from confluent_kafka import Producer
from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError

from tests.support.broker import Broker, free_ports, wait_for
from tests.support.needs import ROOT

_PROPERTIES = (
    "broker.session.timeout.ms=5000",  # A dead leader is replaced sooner than in the default 9 s.
    "broker.heartbeat.interval.ms=500",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms=500",
)


class ThreeBrokers:
    """Brokers 1, 2 and 3. It sends and reads as a single `Broker` does."""

    send, read = Broker.send, Broker.read

    def __init__(self, home):
        self._home = home
        self._ports = free_ports(6)
        self.address = [f"127.0.0.1:{port}" for port in self._ports[:3]]

    def start(self, *numbers):
        self._script("start", *_PROPERTIES, JLSTREAM_KAFKA_BROKERS=" ".join(map(str, numbers)))

    def kill(self, *numbers):
        self._script("kill", *map(str, numbers))

    def topic(self, name, replicas, **config):
        """Make a topic with a partition for each list of brokers, the first of which leads."""
        settings = {key.replace("_", "."): str(value) for key, value in config.items()}
        shape = {"assignments": dict(enumerate(replicas)), "configs": settings}
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            admin.create_topics({name: shape}, wait_for_metadata=True)
        return name

    def make_coordinators(self):
        """Have Kafka make its own topics, which it can only while all three brokers are up."""
        settings = {"bootstrap.servers": ",".join(self.address), "transactional.id": "first"}
        Producer(settings | {"log_level": 0}).init_transactions(90)
        self.group_offsets("first")

    def partitions(self, *topics):
        found = self._ask(lambda admin: admin.describe_topics(list(topics) or None))
        return [partition for topic in found for partition in topic["partitions"]]

    def ends(self, topic):
        parts = [TopicPartition(topic, each["partition_index"]) for each in self.partitions(topic)]
        latest = dict.fromkeys(parts, OffsetSpec.LATEST)
        found = self._ask(lambda admin: admin.list_partition_offsets(latest))
        return {part: at.offset for part, at in found.items()}

    def group_offsets(self, group):
        found = self._ask(lambda admin: admin.list_group_offsets(group)[group])
        return {part: at.offset for part, at in found.items()}

    def leader(self, topic):
        return self.partitions(topic)[0]["leader_id"]

    def wait_until_in_sync(self):
        def whole(partition):
            return len(partition["isr_nodes"]) == len(partition["replica_nodes"])

        wait_for(lambda: all(map(whole, self.partitions())), 180)

    def _ask(self, question):
        """Ask until it is answered, on a new connection each time, since brokers come and go."""

        def attempt():
            settings = {"bootstrap_servers": self.address, "request_timeout_ms": 2000}
            with suppress(KafkaError), closing(KafkaAdminClient(**settings)) as admin:
                return [question(admin)]

        return wait_for(attempt)[0]

    def _script(self, *words, **settings):
        settings["JLSTREAM_KAFKA_DIR"] = str(self._home)
        settings["JLSTREAM_KAFKA_PORTS"] = " ".join(map(str, self._ports))
        command = [ROOT / "scripts" / "kafka-cluster", *words]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
