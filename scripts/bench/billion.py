"""The costs of a vector on a shard node, and from them a billion vectors at a million a second.

    python scripts/bench/billion.py               measure the costs, and print both tables
    python scripts/bench/billion.py --from-docs   take the costs from docs/scaling.md instead

One node builds one partition of a million shifted Fashion-MNIST images from Kafka. A second node
owns nothing, so its CPU time for a query is that of asking. It needs Linux and 8 GB of disk.

Records are float32, read with confluent-kafka. The calculation rests on these assumptions:

- The rate sets the number of nodes, and r is a rate that can be kept up. Ingest takes a core or two
  of a node, so a large machine holds many.
- m is the growth of the whole process, and leaves out the page cache. Rescoring reads originals
  from the disk, and s is measured with all of them cached.
- r and c are for new ids. Replacing a point also leaves a dead row to reclaim, and JSON costs more
  to decode than float32.
- Search time grows in proportion to the vectors. The network's delay and the wait for the slowest
  node are left out.
- A replica needs all of it again, but for Kafka's disk. Rebuilding the partitions that move when a
  node is lost takes up to the time of rebuilding a node.
"""

import math
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from corpora import fashion_images, shifted_fashion
from local_kafka import broker, cpu_seconds, wait_for
from measuring import print_table
from shards import Node, Nodes

DOCS = Path(__file__).parents[2] / "docs" / "scaling.md"
MEASURED_VECTORS = 1_000_000
QUERIES = 1000

VECTORS = 1_000_000_000
RATE = 1_000_000
MESSAGE_BYTES = 4 * 784
LOAD = 0.5
LARGEST_PARTITION = 4_000_000
KAFKA_COPIES = 3


class Costs(NamedTuple):
    """In the units of `LABELS`."""

    rate: float
    cpu: float
    memory: float
    disk: float
    search: float
    ask: float


LABELS = (
    "*r*: vectors a second into one node, index building included",
    "*c*: CPU µs for a vector",
    "*m*: bytes of memory for a vector",
    "*d*: bytes of disk for a vector",
    "*s*: CPU ms to search a million vectors",
    "*a*: CPU ms to ask one other node",
)


def family_cpu(node: Node) -> float:
    """Return the CPU seconds of a node and of the child that reads Kafka for it."""
    pid = node.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(map(cpu_seconds, [pid, *map(int, children)]))


def private_bytes(node: Node) -> int:
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return 1024 * int(status.partition("RssAnon:")[2].split()[0])


def wait_until_quiet(node: Node) -> float:
    """Return the time at which the node's background work ended."""
    while True:
        now, before = time.perf_counter(), family_cpu(node)
        time.sleep(2)
        if family_cpu(node) - before < 0.4:
            return now


def measure(total: int) -> Costs:
    queries = fashion_images("t10k")[:QUERIES]
    with broker() as kafka, Nodes(kafka, "points", queries.shape[1]) as nodes:
        topic, sent = kafka.topic("points"), 0
        for block in shifted_fashion(total):
            kafka.fill(topic, block, "float32", sent)
            sent += len(block)
        owner = nodes.start("a")
        wait_for(lambda: owner.owners() == ["a"])
        started, cpu, memory = time.perf_counter(), family_cpu(owner), private_bytes(owner)
        wait_for(lambda: owner.count() == sent, 0.2)
        seconds = wait_until_quiet(owner) - started
        cpu, memory = family_cpu(owner) - cpu, private_bytes(owner) - memory
        disk = owner.call("/dashboard/data")["disk_bytes"]
        asker = nodes.start("b")
        wait_for(lambda: (asker.call("/dashboard/data") or {}).get("caught_up"), 0.2)  # Joined.
        wait_for(lambda: asker.count() == sent, 0.2)
        before = [cpu_seconds(node.process.pid) for node in (owner, asker)]
        for query in queries:
            asker.nearest(query)
        search, ask = (
            1000 * (cpu_seconds(node.process.pid) - then) / len(queries)
            for node, then in zip((owner, asker), before, strict=True)
        )
    costs = sent / seconds, 1e6 * cpu / sent, memory / sent, disk / sent, search * 1e6 / sent, ask
    return Costs(*(float(f"{cost:.2g}") for cost in costs))


def documented() -> Costs:
    text = DOCS.read_text()
    cells = (re.findall(rf"\| {re.escape(label)} \| ([\d.,]+) \|", text)[0] for label in LABELS)
    return Costs(*(float(cell.replace(",", "")) for cell in cells))


def range_owners(partitions: int, nodes: list[int]) -> list[int]:
    """Return the owner of each partition under Kafka's range assignor."""
    each, extra = divmod(partitions, len(nodes))
    return [node for place, node in enumerate(nodes) for _ in range(each + (place < extra))]


def mean_moved(partitions: int, count: int) -> float:
    """Return how many partitions change hands when one node is lost, on average."""
    nodes = list(range(count))
    before = range_owners(partitions, nodes)
    afters = (range_owners(partitions, nodes[:lost] + nodes[lost + 1 :]) for lost in nodes)
    return (
        sum(old != new for after in afters for old, new in zip(before, after, strict=True)) / count
    )


def rough(value: float) -> str:
    """Round to two significant digits."""
    return f"{float(f'{value:.2g}'):,.10g}"


def calculate(costs: Costs) -> Iterator[tuple[str, str, str]]:
    nodes = math.ceil(RATE / (LOAD * costs.rate))
    each = VECTORS / nodes
    partitions = nodes * math.ceil(each / LARGEST_PARTITION)
    asking, searching = (nodes - 1) * costs.ask, costs.search * each / 1e6
    rebuild = each / (costs.rate - RATE / nodes)
    yield "nodes, *n*", "*R* / (*r* / 2)", f"{nodes}"
    yield "partitions", "*N* / 4 million, up to a multiple of *n*", f"{partitions}"
    yield "cores for ingest, in all", "*R c*", rough(RATE * costs.cpu / 1e6)
    yield "memory, each node", "*m N* / *n*", f"{rough(each * costs.memory / 1e9)} GB"
    yield "disk, each node", "*d N* / *n*", f"{rough(each * costs.disk / 1e9)} GB"
    yield "into Kafka", "*R b*", f"{rough(RATE * MESSAGE_BYTES / 1e9)} GB/s"
    kept = KAFKA_COPIES * VECTORS * MESSAGE_BYTES
    yield "Kafka's disk, compacted, three copies", "3 *N b*", f"{rough(kept / 1e12)} TB"
    yield "rebuilding a node", "(*N* / *n*) / (*r* − *R* / *n*)", f"{rough(rebuild / 60)} minutes"
    moved = rough(mean_moved(partitions, nodes))
    yield "partitions that move when a node is lost", "the mean under range assignment", moved
    yield "calls for a query", "*n* − 1", f"{nodes - 1}"
    yield (
        "time for a query",
        "(*n* − 1) *a* + *s N* / (10⁶ *n*)",
        f"{rough(asking + searching)} ms",
    )
    yield (
        "CPU for a query",
        "(*n* − 1) *a* + *s N* / 10⁶",
        f"{rough((asking + nodes * searching) / 1000)} s",
    )


def main() -> None:
    costs = documented() if "--from-docs" in sys.argv else measure(MEASURED_VECTORS)
    print_table(("cost", "measured"), zip(LABELS, map(rough, costs), strict=True))
    print_table(("needed", "formula", "result"), calculate(costs))


if __name__ == "__main__":
    main()
