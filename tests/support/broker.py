"""A real Kafka broker for tests, on free loopback ports, with SASL and TLS listeners.

To reuse one broker across many runs while developing:

    python -m tests.support.broker /tmp/broker && export JLSTREAM_TEST_BROKER=/tmp/broker
    JLSTREAM_KAFKA_DIR=/tmp/broker scripts/kafka stop
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from tests.support.needs import ROOT, need

USER, PASSWORD = "tester", "open-sesame"
PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def wait_for(condition, timeout=90):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        time.sleep(0.05)
    return value


class Broker:
    def __init__(self, home):
        self.home = Path(home)
        self.certificate = self.home / "certificate.pem"  # Its own authority, and a client's too.
        self.key = self.home / "key.pem"
        ports = self.home / "ports.json"
        if not ports.exists():
            self.home.mkdir(parents=True, exist_ok=True)
            names = [*PROTOCOLS, "CONTROLLER"]
            ports.write_text(json.dumps(dict(zip(names, free_ports(len(names)), strict=True))))
        self.ports = json.loads(ports.read_text())
        self.addresses = {name: f"127.0.0.1:{self.ports[name]}" for name in PROTOCOLS}
        self.address = self.addresses["PLAINTEXT"]

    def start(self):
        for tool in ("java", "mvn", "openssl"):
            need(shutil.which(tool), f"tests on real Kafka need `{tool}`, which is not installed")
        if not self.key.exists():
            self._make_certificate()
        self._script("start", *(f"{key}={value}" for key, value in self._properties().items()))
        return self

    def stop(self):
        self._drop_admin()
        self._script("stop")

    def kill(self):
        self._drop_admin()
        self._script("kill")

    @cached_property
    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def topic(self, partitions=1, *, name=None, **config):
        """Make a topic. Settings take underscores for dots: cleanup_policy="compact"."""
        name = name or f"topic-{uuid.uuid4().hex[:12]}"
        settings = {key.replace("_", "."): str(value) for key, value in config.items()}
        shape = {"num_partitions": partitions, "replication_factor": 1, "configs": settings}
        self.admin.create_topics({name: shape}, wait_for_metadata=True)
        return name

    def send(self, topic, messages, *, partition=None, headers=None, **settings):
        """Send (key, value) pairs of bytes or None, and wait until Kafka has them."""
        with closing(KafkaProducer(bootstrap_servers=self.address, **settings)) as producer:
            sent = [producer.send(topic, value, key, headers, partition) for key, value in messages]
            producer.flush()
        for future in sent:
            future.get()

    def read(self, topic):
        """Return every committed record of a topic."""
        settings = {"isolation_level": "read_committed", "fetch_max_wait_ms": 20}
        with closing(KafkaConsumer(bootstrap_servers=self.address, **settings)) as consumer:
            parts = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
            consumer.assign(parts)
            consumer.seek_to_beginning()
            ends, records = consumer.end_offsets(parts), []
            while any(consumer.position(part) < ends[part] for part in parts):
                for fetched in consumer.poll(50).values():
                    records += fetched
        return records

    def _drop_admin(self):
        if admin := self.__dict__.pop("admin", None):
            admin.close()

    def _script(self, *words):
        settings = {
            "JLSTREAM_KAFKA_DIR": str(self.home),
            "JLSTREAM_KAFKA_PORT": str(self.ports["PLAINTEXT"]),
            "JLSTREAM_KAFKA_CONTROLLER_PORT": str(self.ports["CONTROLLER"]),
        }
        command = [ROOT / "scripts" / "kafka", *words]
        done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def _make_certificate(self):
        words = "openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=127.0.0.1"
        files = ["-keyout", self.key, "-out", self.certificate]
        name = ["-addext", "subjectAltName=IP:127.0.0.1"]
        subprocess.run([*words.split(), *name, *files], check=True, capture_output=True)
        (self.home / "keystore.pem").write_text(self.key.read_text() + self.certificate.read_text())

    def _properties(self):
        module = "org.apache.kafka.common.security"
        logins = {
            "plain": f'{module}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";',
            "scram-sha-256": f"{module}.scram.ScramLoginModule required;",
            "scram-sha-512": f"{module}.scram.ScramLoginModule required;",
            # Kafka's own check of unsigned tokens: their form, times and scope.
            "oauthbearer": f"{module}.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="kafka";',
        }
        return {
            "listeners": ",".join(f"{name}://127.0.0.1:{n}" for name, n in self.ports.items()),
            "listener.security.protocol.map": ",".join(
                ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in PROTOCOLS)]
            ),
            "sasl.enabled.mechanisms": ",".join(logins).upper(),
            **{
                f"listener.name.{listener}.{mechanism}.sasl.jaas.config": login
                for listener in ("sasl_plaintext", "sasl_ssl")
                for mechanism, login in logins.items()
            },
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.home / "keystore.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificate,
            "listener.name.ssl.ssl.client.auth": "required",
            "listener.name.sasl_plaintext.oauthbearer.connections.max.reauth.ms": 60_000,
            "log.cleaner.backoff.ms": 200,
            "group.min.session.timeout.ms": 1000,
            "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
        }


if __name__ == "__main__":
    print(Broker(Path(sys.argv[1]).resolve()).start().address)
