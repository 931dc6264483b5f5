"""What the Kafka benchmarks share: a broker of their own, filled topics, and commands to run."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import orjson
from confluent_kafka import Producer
from kafka import KafkaAdminClient

from corpora import Matrix

_SCRIPT = Path(__file__).parents[1] / "kafka"
_JAVA = "-Xmx1g -XX:+UseSerialGC"  # With the optimising compiler, which scripts/kafka leaves out.


@dataclass(frozen=True)
class Broker:
    """A running broker. `folder` is for the benchmark's files too, and is removed at the end."""

    address: str
    pid: int
    folder: Path

    def topic(self, name: str, partitions: int = 1) -> str:
        """Make a topic, and return its name."""
        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            shape = {"num_partitions": partitions, "replication_factor": 1}
            admin.create_topics({name: shape}, wait_for_metadata=True)
        return name

    def fill(self, topic: str, vectors: Matrix, format: str, first: int = 0) -> None:
        """Send each row under its number. JSON has the shortest digits that give the float32."""
        faults: list[object] = []
        settings = {"bootstrap.servers": self.address, "enable.idempotence": True, "log_level": 3}
        producer = Producer(settings | {"on_delivery": lambda fault, _: faults.append(fault)})
        for number, row in enumerate(vectors, first):
            value = row.tobytes()
            if format == "json":
                record = {"id": number, "vector": row}
                value = orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY)
            producer.produce(topic, value, b"%d" % number)
            if number % 10_000 == 0:
                producer.flush()
        producer.flush()
        assert len(faults) == len(vectors) and not any(faults), "Kafka did not take every record."


@contextmanager
def broker() -> Iterator[Broker]:
    """Run a broker on free loopback ports."""
    with ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        port, controller_port = (server.getsockname()[1] for server in servers)
    with TemporaryDirectory() as name:
        folder = Path(name)
        environment = os.environ | {
            "JLSTREAM_KAFKA_DIR": str(folder / "kafka"),
            "JLSTREAM_KAFKA_PORT": str(port),
            "JLSTREAM_KAFKA_CONTROLLER_PORT": str(controller_port),
            "JLSTREAM_KAFKA_JAVA_OPTIONS": _JAVA,
        }
        subprocess.run([_SCRIPT, "start"], env=environment, check=True, stdout=subprocess.DEVNULL)
        try:
            yield Broker(f"127.0.0.1:{port}", int((folder / "kafka" / "pid").read_text()), folder)
        finally:
            subprocess.run([_SCRIPT, "stop"], env=environment, stdout=subprocess.DEVNULL)


@contextmanager
def running(
    path: Path, config: dict[str, object], *flags: str
) -> Iterator[subprocess.Popen[bytes]]:
    """Write a config to `path` and start `jlstream run` on it. It is killed at the end."""
    path.write_text(json.dumps(config))
    command = [sys.executable, "-m", "jlstream", "run", str(path), "--log-level", "warning"]
    with subprocess.Popen([*command, "--log-format", "json", *flags]) as process:
        try:
            yield process
        finally:
            process.kill()


def cpu_seconds(pid: int) -> float:
    """Return the CPU time of a live process, on Linux."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def wait_for(condition: Callable[[], object], pause: float = 0.02) -> None:
    """Return once `condition()` is true."""
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("Gave up waiting after five minutes.")
        time.sleep(pause)
