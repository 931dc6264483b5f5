"""A reader's place in each partition, checked against what Kafka still holds."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from jlstream.kafka.errors import KafkaError
from jlstream.kafka.gaps import GapCause, OffsetGap
from jlstream.kafka.interface import NO_EPOCH, KafkaRecord, Partition, TopicMetadata
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition
from jlstream.kafka.status import SourceStatus

log = logging.getLogger("jlstream.stream.reader")

_IDLE_SHARE = 0.01
"""An idle position is stored again after this share of delete.retention.ms: by default, a
quarter of an hour. A stop can seem longer than it was by as much."""


@dataclass
class FetchResult:
    """What one read brought."""

    records: list[KafkaRecord] = field(default_factory=list)
    positions: dict[Partition, PartitionPosition] = field(default_factory=dict)
    """After these records, for each partition that moved or was taken up."""
    gaps: list[OffsetGap] = field(default_factory=list)
    status: SourceStatus = field(default_factory=SourceStatus)


class PartitionCursors:
    """Holds the positions. Every move, and every gap, also goes into `fetched`.

    It calls no client. `stored` says that the positions are a store's, and not a group's.
    """

    def __init__(self, options: KafkaOptions, *, stored: bool) -> None:
        self.positions: dict[Partition, PartitionPosition] = {}
        self.fetched = FetchResult()
        self._options = options
        self._stored = stored
        self._start_afresh = f"To rebuild, use a new {'store.path' if stored else 'source.group'}."
        self._told_at: dict[Partition, float] = {}
        self._overdue: set[Partition] = set()

    def clear(self) -> None:
        """Forget the positions, and all that was fetched."""
        self.positions, self.fetched = {}, FetchResult()

    def move(self, partition: Partition, offset: int, leader_epoch: int = NO_EPOCH) -> None:
        """Go to another offset of a partition that has been started."""
        self._set(partition, self.positions[partition].moved(offset, leader_epoch))

    def start(
        self, partition: Partition, at: PartitionPosition | None, topic: TopicMetadata
    ) -> None:
        """Take a partition up at a position, or else at its start."""
        if at and at.topic_id != topic.topic_id:
            if not self._options.accepts(topic.topic_id):
                raise self.broken(partition.topic, "was deleted and made again", topic)
            at = None
        at = at or PartitionPosition(topic.starts[partition.number], topic.topic_id)
        self._set(partition, at._replace(current_at=at.current_at or topic.time))

    def bring_within(self, partition: Partition, topic: TopicMetadata, *, ask: bool) -> None:
        """Move a position that lies outside its partition, or raise.

        With `ask`, one past the end stays if it has an epoch: Kafka will tell where the log forked.
        """
        at, number = self.positions[partition], partition.number
        start, end = topic.starts[number], topic.ends[number]
        if at.offset < start:
            self._report(partition, at.offset, start, "expired", "Resuming at the earliest.")
            self.move(partition, start)
        elif at.offset > end and not (ask and at.leader_epoch != NO_EPOCH):
            if not self._options.accepts(topic.topic_id):
                fault = f"has lost records: partition {number} ends at {end}, before {at.offset}"
                raise self.broken(partition.topic, fault, topic)
            self.move(partition, start)

    def rewind(self, partition: Partition, fork: int | None, topic: TopicMetadata) -> None:
        """Go back to where a log forked from what was read, or to its start if that is unknown."""
        offset = self.positions[partition].offset
        fork = topic.starts[partition.number] if fork is None else fork
        if fork < offset:
            mend = f"What they held stays, and reading resumes at {fork}. {self._start_afresh}"
            self._report(partition, fork, offset, "truncated", mend)
        self.move(partition, min(fork, offset))

    def note_if_current(self, partition: Partition, topic: TopicMetadata) -> None:
        """Record the time of `topic` in a position that has reached its end."""
        at = self.positions[partition]
        if at.offset >= topic.ends.get(partition.number, 0):
            at = self.positions[partition] = at._replace(current_at=topic.time)
            if self._stored and topic.delete_retention is not None:
                idle = topic.time - self._told_at[partition]
                if idle > _IDLE_SHARE * topic.delete_retention:
                    self._set(partition, at)

    def check_deletes(self, partition: Partition, topic: TopicMetadata) -> None:
        """Report, once, if compaction may have removed tombstones that were not read."""
        at, end = self.positions[partition], topic.ends.get(partition.number, 0)
        if topic.delete_retention is None or at.current_at is None or partition in self._overdue:
            return
        if 0 < at.offset < end and topic.time - at.current_at > topic.delete_retention:
            self._overdue.add(partition)
            mend = f"Their points would stay. {self._start_afresh}"
            self._report(partition, at.offset, end, "compacted", mend)
            self._set(partition, at._replace(current_at=topic.time))

    def check_ids(
        self, before: Mapping[str, TopicMetadata], now: Mapping[str, TopicMetadata]
    ) -> None:
        """Raise if a topic is no longer the one that was being read."""
        for name in before.keys() & now.keys():
            if before[name].topic_id != now[name].topic_id:
                raise self.broken(name, "was deleted and made again", now[name])

    def broken(self, name: str, fault: str, topic: TopicMetadata) -> KafkaError:
        """Say that the positions in a topic are void, and how to go on."""
        return KafkaError(
            f"The topic {name!r} {fault}, so the stored offsets mean nothing in it. "
            f"{self._start_afresh} To keep what was read and go on from the topic's start, "
            f'set source.accept_topic_id: "{topic.topic_id}".'
        )

    def _set(self, partition: Partition, at: PartitionPosition) -> None:
        self.positions[partition] = self.fetched.positions[partition] = at
        self._told_at[partition] = at.current_at or 0.0

    def _report(
        self, partition: Partition, start: int, end: int, cause: GapCause, mend: str
    ) -> None:
        gap = OffsetGap(*partition, start, end, time.time(), cause)
        self.fetched.gaps.append(gap)
        log.warning("Gap in %s: %s. %s", partition, gap.finding, mend)
