"""A group member's share of a topic, as chunks that each belong to one partition."""

import threading
import time
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from jlstream.kafka.clients import open_admin
from jlstream.kafka.cursors import FetchResult
from jlstream.kafka.interface import GroupMembership, KafkaRecord, Partition
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition, from_stored
from jlstream.kafka.reader import TopicReader
from jlstream.kafka.status import SourceStatus
from jlstream.sources.change_events.truncates import without_truncates
from jlstream.sources.chunk import SourceChunk, empty_batch
from jlstream.sources.decoding import DecodeTarget, RecordDecoder, to_chunks
from jlstream.sources.kafka_source import LINGER_SECONDS
from jlstream.sources.registry_retry import RetryingDecoder

FORGET = "forget"
"""Given to `committed` with a list of partitions: asks to forget those that are not owned."""

_COMMIT_SECONDS = 1.0
_TRUNCATE = "a truncate reaches one partition only, so shards refuse it; send a delete for each id"


@dataclass(frozen=True, kw_only=True)
class PartitionChunk(SourceChunk):
    """Records of one partition. The source will not bring them again, so they must be stored."""

    partition: int


@dataclass(frozen=True, kw_only=True)
class AssignmentChunk(SourceChunk):
    """What the member holds, after the chunks before this one. It has no records."""

    turn: int
    """Grows at each rebalance, even one that gives the same partitions back."""
    owned: frozenset[int] | None
    """None during a rebalance."""
    goals: Mapping[int, int]
    """Where each owned partition ended when it was taken up: no earlier owner read further."""
    ends: Mapping[int, int]
    """Of every partition of the topic. Empty until Kafka has answered."""
    forgotten: frozenset[int]
    """Should one of these be assigned again, it will be read from its start."""


class GroupSource:
    """The partitions that a group assigns, each from its `stored` position or else its start.

    Only the source can tell that it is not about to resume a partition. So a partition's store
    may be deleted only when an `AssignmentChunk` says that it has been forgotten.

    Only the thread in `chunks` touches the consumer. `committed` reaches it through a queue.
    """

    def __init__(
        self,
        options: KafkaOptions,
        membership: GroupMembership,
        destination: DecodeTarget,
        stored: Mapping[Partition, PartitionPosition],
        *,
        long_run: int,
    ) -> None:
        self._options = options
        self._membership = membership
        self._destination = destination
        self._reached = dict(stored)
        self._long_run = long_run
        self._turn = 0
        self._goals: dict[int, int] = {}
        self._durable: dict[Partition, PartitionPosition] = {}
        self._commit_due = 0.0
        self._told: SimpleQueue[Mapping[str, Any]] | None = None

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]:
        """Yield chunks, and an `AssignmentChunk` after each read, until `stop` is set."""
        self._told = SimpleQueue()  # Not before: the source has been pickled by now.
        decoder = RecordDecoder(self._options, self._destination, self._long_run)
        retrying = RetryingDecoder(decoder)
        reader = TopicReader(self._options, self._resume, self._membership, quiet=True)
        with closing(reader):
            while not stop.is_set():
                assignment = reader.assignment
                fetched = reader.read(decoder.limit, LINGER_SECONDS)
                if reader.assignment is not assignment:
                    self._turn, self._goals = self._turn + 1, {}
                for partition, part in _by_partition(fetched):
                    while (pieces := retrying.pieces(part.records, stop)) is None:
                        yield self._holding(reader, retrying.status)
                        if stop.is_set():
                            return
                    pieces = without_truncates(pieces, decoder, _TRUNCATE)
                    for chunk in to_chunks(part, pieces):
                        yield PartitionChunk(**vars(chunk), partition=partition)
                self._reached |= fetched.positions
                yield self._holding(reader, fetched.status)

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Hear of durable positions, or of a wish to FORGET. The thread that reads acts on it."""
        if self._told:
            self._told.put(positions)

    def close(self) -> None:
        """Nothing outlasts `chunks`. A static member keeps its place in the group for a while."""

    def _resume(self, partitions: Collection[Partition]) -> Mapping[Partition, PartitionPosition]:
        with closing(open_admin(self._options)) as admin:  # The reader's may predate the rebalance.
            metadata = admin.describe(self._options.only_topic)
        self._goals |= {number: metadata.ends[number] for _, number in partitions}
        # From 0 and not from the earliest offset, so that what has expired is told as a gap.
        return {
            p: self._reached.get(p, PartitionPosition(0, metadata.topic_id)) for p in partitions
        }

    def _holding(self, reader: TopicReader, status: SourceStatus) -> AssignmentChunk:
        owned = reader.assignment.partitions if reader.assignment else None
        forgotten: set[int] = set()
        while self._told and not self._told.empty():
            told = self._told.get()
            self._durable |= from_stored(told)
            if owned is not None:
                forgotten |= set(told.get(FORGET, ())) - owned
        for number in forgotten:
            self._reached.pop(Partition(self._options.only_topic, number), None)
        if owned and time.monotonic() > self._commit_due:
            if own := {p: at for p, at in self._durable.items() if p.number in owned}:
                reader.commit(own)
            self._durable, self._commit_due = {}, time.monotonic() + _COMMIT_SECONDS
        return AssignmentChunk(
            empty_batch(),
            status,
            turn=self._turn,
            owned=owned,
            goals=dict(self._goals),
            ends={partition.number: end for partition, end in reader.ends.items()},
            forgotten=frozenset(forgotten),
        )


def _by_partition(fetched: FetchResult) -> Iterator[tuple[int, FetchResult]]:
    records: defaultdict[int, list[KafkaRecord]] = defaultdict(list)
    for record in fetched.records:
        records[record.partition].append(record)
    for partition, position in fetched.positions.items():
        number = partition.number
        gaps = [gap for gap in fetched.gaps if gap.partition == number]
        yield number, FetchResult(records[number], {partition: position}, gaps, fetched.status)
