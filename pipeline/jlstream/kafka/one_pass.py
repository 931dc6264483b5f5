"""Read what a topic holds now, committing nothing."""

from collections.abc import Iterator, Mapping
from contextlib import closing

from jlstream.kafka.cursors import FetchResult
from jlstream.kafka.errors import UnreachableError
from jlstream.kafka.interface import KafkaRecord, Partition
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition
from jlstream.kafka.reader import TopicReader


def read_to_end(
    options: KafkaOptions,
    positions: Mapping[Partition, PartitionPosition] | None = None,
    limit: int = 4096,
) -> Iterator[FetchResult]:
    """Yield what the topic holds now, from `positions` or its start. Nothing is committed.

    This is for one-off commands, so it raises if Kafka is down.
    """
    with closing(TopicReader(options, lambda _: positions or {}, quiet=True)) as reader:
        left: dict[Partition, int] | None = None
        reached: dict[Partition, PartitionPosition] = {}
        while left != {}:
            fetched = reader.read(limit, linger=0.05)
            if fetched.status.problem:
                raise UnreachableError(f"{fetched.status.problem}.")
            if reader.topics is None:
                continue
            left = dict(reader.ends) if left is None else left
            fetched.records = [
                r
                for r in fetched.records
                if r.offset < left.get(Partition(r.topic, r.partition), 0)
            ]
            reached |= fetched.positions
            fetched.positions = {
                p: at if at.offset <= left[p] else at.moved(left[p])
                for p, at in fetched.positions.items()
                if p in left and (p in reader.checked or at.offset <= left[p])
            }
            done = {p for p in reader.checked if reached[p].offset >= left.get(p, 0)}
            left = {p: end for p, end in left.items() if p in reader.ends and p not in done}
            yield fetched


def messages(options: KafkaOptions) -> Iterator[list[KafkaRecord]]:
    """Yield, in lists, the committed records that a topic holds now."""
    return (fetched.records for fetched in read_to_end(options) if fetched.records)
