"""Read what a topic holds now, committing nothing."""

from collections.abc import Iterator, Mapping
from contextlib import closing

from jlstream.kafka.errors import UnreachableError
from jlstream.kafka.interface import KafkaRecord
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition
from jlstream.kafka.reader import FetchResult, TopicReader


def read_to_end(
    options: KafkaOptions,
    positions: Mapping[int, PartitionPosition] | None = None,
    limit: int = 4096,
) -> Iterator[FetchResult]:
    """Yield what the topic holds now, from `positions` or its start. Nothing is committed.

    This is for one-off commands, so it raises if Kafka is down.
    """
    with closing(TopicReader(options, lambda _: positions or {}, quiet=True)) as reader:
        left: dict[int, int] | None = None
        while left != {}:
            fetched = reader.read(limit, linger=0.05)
            if fetched.status.problem:
                raise UnreachableError(f"{fetched.status.problem}.")
            if reader.metadata is None:
                continue
            left = dict(reader.metadata.ends) if left is None else left
            fetched.records = [r for r in fetched.records if r.offset < left.get(r.partition, 0)]
            fetched.positions = {
                n: at._replace(offset=min(at.offset, left[n]))
                for n, at in fetched.positions.items()
                if n in left
            }
            done = {n for n, at in fetched.positions.items() if at.offset == left[n]}
            left = {n: end for n, end in left.items() if n not in done}
            yield fetched


def messages(options: KafkaOptions) -> Iterator[list[KafkaRecord]]:
    """Yield, in lists, the committed records that a topic holds now."""
    return (fetched.records for fetched in read_to_end(options) if fetched.records)
