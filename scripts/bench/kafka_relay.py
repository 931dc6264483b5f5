"""Two relays beside one, on six partitions, and the broker's share of the CPU.

    python scripts/bench/kafka_relay.py

The relays form their group and are paused while the topic is filled with Fashion-MNIST as raw
float32. The clock then runs until the group has committed the last record, so it times neither
the start nor the producer. The broker shares the machine's cores with the relays.
"""

import signal
import time
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from corpora import Matrix, fashion_images
from local_kafka import Broker, broker, cpu_seconds, running, wait_for
from measuring import print_table

PARTITIONS = 6
PASSES = 2


class Result(NamedTuple):
    """Records a second, and CPU seconds a record."""

    rate: float
    relays: float
    broker: float


def members(admin: Any, group: str) -> int:
    with suppress(KafkaError):  # A new broker takes a moment to choose a coordinator.
        described = admin.describe_groups([group])[group]
        return len(described["members"]) if described["group_state"] == "Stable" else 0
    return 0


def committed(admin: Any, group: str) -> int:
    return sum(at.offset for at in admin.list_group_offsets(group)[group].values())


def measure(kafka: Broker, name: str, images: Matrix, client: str, count: int) -> Result:
    topic, sink = kafka.topic(name, PARTITIONS), kafka.topic(f"{name}-out", PARTITIONS)
    source = {"bootstrap_servers": kafka.address, "topic": topic, "group": name, "client": client}
    config: dict[str, object] = {
        "source": {"kind": "kafka", **source, "format": "float32"},
        "projection": {"input_dim": images.shape[1], "seed": 7},
        "sink": {"kind": "kafka", "topic": sink},
    }
    total = PASSES * len(images)
    with ExitStack() as stack:
        admin = stack.enter_context(closing(KafkaAdminClient(bootstrap_servers=kafka.address)))
        relays = [
            stack.enter_context(running(kafka.folder / f"{name}-{number}.yaml", config))
            for number in range(count)
        ]
        wait_for(lambda: members(admin, name) == count, 0.2)
        kafka.fill(topic, images[:1000], "float32")  # Every relay gets to its first commit.
        wait_for(lambda: committed(admin, name) == 1000, 0.2)
        for relay in relays:
            relay.send_signal(signal.SIGSTOP)
        for number in range(PASSES):
            kafka.fill(topic, images, "float32", number * len(images))

        def clocks() -> tuple[float, float, float]:
            own = sum(cpu_seconds(relay.pid) for relay in relays)
            return time.perf_counter(), own, cpu_seconds(kafka.pid)

        before = clocks()
        for relay in relays:
            relay.send_signal(signal.SIGCONT)
        wait_for(lambda: committed(admin, name) == 1000 + total, 0.05)
        seconds, own, brokers = (now - then for then, now in zip(before, clocks(), strict=True))
    return Result(total / seconds, own / total, brokers / total)


def main() -> None:
    images, rows = fashion_images(), []
    with broker() as kafka:
        measure(kafka, "warm-up", images, "confluent-kafka", 1)
        for client in "kafka-python", "confluent-kafka":
            results = {n: measure(kafka, f"{client}-{n}", images, client, n) for n in (1, 2)}
            for count, (rate, own, brokers) in results.items():
                speed = f"{rate:,.0f}", f"{rate / results[1].rate:.2f}"
                cpu = f"{1e6 * own:.1f}", f"{1e6 * brokers:.1f}", f"{brokers / (own + brokers):.0%}"
                rows.append((client, count, *speed, *cpu))
    costs = "relays' CPU µs a record", "broker's", "broker's share"
    print_table(["client", "relays", "records/s", "over one", *costs], rows)


if __name__ == "__main__":
    main()
