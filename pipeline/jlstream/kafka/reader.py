"""Read a topic through all that can befall it: outages, expiry, new partitions, re-creation."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from jlstream.kafka.clients import client_library
from jlstream.kafka.errors import (
    KafkaError,
    MissingTopicError,
    OutOfRangeError,
    TruncatedError,
    UnreachableError,
)
from jlstream.kafka.interface import (
    Assignment,
    Consumer,
    GroupMembership,
    KafkaRecord,
    TopicMetadata,
)
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition
from jlstream.kafka.status import SourceStatus
from jlstream.kafka.watcher import TopicWatcher

log = logging.getLogger("jlstream.stream.reader")

StoredPositions = Callable[[Collection[int]], Mapping[int, PartitionPosition]]
"""Gives the stored positions of those of some partitions that have one."""

_WAIT_SECONDS = 0.2
"""The pause of an idle read, and so about how late a request to stop is heard."""


@dataclass(frozen=True)
class OffsetGap:
    """Offsets that expired before they were read: from `start` up to but without `end`."""

    topic: str
    partition: int
    start: int
    end: int
    time: float


@dataclass
class FetchResult:
    """What one read brought."""

    records: list[KafkaRecord] = field(default_factory=list)
    positions: dict[int, PartitionPosition] = field(default_factory=dict)
    """After these records, for each partition that moved or was taken up."""
    gaps: list[OffsetGap] = field(default_factory=list)
    status: SourceStatus = field(default_factory=SourceStatus)


class TopicReader:
    """Reads every partition of a topic or, with a `membership`, those that the group assigns.

    A partition starts where `resume` says (without one: at the group's offset), else at its start.

    One thread reads. Its `TopicWatcher` has another. What a read returns was all fetched under one
    assignment: a rebalance drops what came before it.
    """

    def __init__(
        self,
        options: KafkaOptions,
        resume: StoredPositions | None,
        membership: GroupMembership | None = None,
        *,
        quiet: bool = False,
    ) -> None:
        self.metadata: TopicMetadata | None = None
        self.assignment: Assignment | None = None
        """A member's partitions as of the last read. All that it brought belongs to them."""
        self._options = options
        self._resume = resume
        self._start_afresh = f"To rebuild, use a new {'store.path' if resume else 'source.group'}."
        self._membership = membership
        self._consumer: Consumer | None = None
        self._offsets: dict[int, int] = {}
        self._watcher = TopicWatcher(options, quiet=quiet)

    def read(self, limit: int, linger: float, enough_bytes: int = 1 << 20) -> FetchResult:
        """Return up to `limit` records, at `enough_bytes` or `linger` seconds after the first.

        With nothing to read, or with Kafka down, this returns empty after a short wait.
        """
        fetched, before, problem = FetchResult(), self.metadata, None
        try:
            if metadata := self._watcher.latest(_WAIT_SECONDS):
                self._adopt(metadata)
                self._take_up(metadata, fetched)
                self._gather(fetched, limit, linger, enough_bytes)
                if metadata is not before or not fetched.records:
                    self._pass_markers(metadata, fetched)
        except UnreachableError as error:
            problem = str(error)
            time.sleep(_WAIT_SECONDS)
        except MissingTopicError as error:
            raise self._deleted() if self.metadata else error from None
        fetched.status = self._status(self._watcher.problem or problem)
        return fetched

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Tell the group, for lag tools. A member must call this from the thread that reads."""
        if self._membership:
            self._open().commit(offsets)
        else:
            self._watcher.commit(offsets)

    def generation(self) -> object:
        """Return the proof of membership under which the last read was made."""
        return self._open().generation()

    def close(self) -> None:
        """Leave the group, if in one, and disconnect."""
        self._watcher.close()
        if self._consumer:
            self._consumer.close()

    def _open(self) -> Consumer:
        if self._consumer is None:
            opener = client_library(self._options).open_consumer
            self._consumer = opener(self._options, self._membership)
        return self._consumer

    def _adopt(self, metadata: TopicMetadata) -> None:
        if self.metadata and self.metadata.topic_id != metadata.topic_id:
            raise self._broken("was deleted and made again", metadata)
        self.metadata = metadata

    def _owned(self, metadata: TopicMetadata) -> Collection[int]:
        if not self._membership:
            return metadata.ends.keys()
        return self.assignment.partitions if self.assignment else ()

    def _take_up(self, metadata: TopicMetadata, fetched: FetchResult) -> None:
        """Start on partitions that are new to this reader."""
        new = [n for n in self._owned(metadata) if n not in self._offsets and n in metadata.ends]
        if not new:
            return
        if self._resume:
            stored = self._resume(new)
        else:
            committed = self._open().committed(new)
            stored = {
                n: PartitionPosition(offset, metadata.topic_id) for n, offset in committed.items()
            }
        offsets = {n: metadata.starts[n] for n in new}
        for partition in stored.keys() & new:
            if stored[partition].topic_id == metadata.topic_id:
                offsets[partition] = stored[partition].offset
            elif self._options.accept_topic_id != metadata.topic_id:
                raise self._broken("was deleted and made again", metadata)
        if any(not metadata.starts[n] <= offsets[n] <= metadata.ends[n] for n in new):
            self._seek_within_range(offsets, fetched)
        else:
            self._open().read_from(offsets)
            self._move(offsets, fetched)

    def _seek_within_range(self, offsets: Mapping[int, int], fetched: FetchResult) -> None:
        metadata, topic, within = self._watcher.fresh(), self._options.topic, dict(offsets)
        self._adopt(metadata)
        consumer = self._open()
        for partition, offset in offsets.items():
            start, end = metadata.starts[partition], metadata.ends[partition]
            if offset > end and self._options.accept_topic_id != metadata.topic_id:
                fault = f"has lost records: partition {partition} ends at {end}, before {offset}"
                raise self._broken(fault, metadata)
            if not start <= offset <= end:
                within[partition] = start
            if offset < start:
                fetched.gaps.append(OffsetGap(topic, partition, offset, start, time.time()))
                log.warning(
                    "Gap in %s[%d]: offsets %d to %d expired before they were read. "
                    "Resuming at the earliest.",
                    *(topic, partition, offset, start - 1),
                )
        consumer.read_from(within)
        self._move(within, fetched)

    def _gather(self, fetched: FetchResult, limit: int, linger: float, enough_bytes: int) -> None:
        # A join that ends between two polls is thrown away by kafka-python, so wait longer.
        joining = self._membership and not self.assignment
        size = self._poll(fetched, limit, 1.0 if joining else _WAIT_SECONDS)
        deadline = time.monotonic() + linger
        while 0 < len(fetched.records) < limit and size < enough_bytes:
            count, left = len(fetched.records), max(0, deadline - time.monotonic())
            behind = self._status(None).lag
            size += self._poll(fetched, limit - count, left if behind else 0)
            if not left:
                break
            if len(fetched.records) == count and not behind:
                time.sleep(min(left, 0.02))  # Fetching a trickle record by record costs more.

    def _poll(self, fetched: FetchResult, limit: int, seconds: float) -> int:
        """Add one poll to `fetched`, and return its size in bytes."""
        consumer = self._open()
        try:
            try:
                records = consumer.poll(limit, seconds)
            finally:
                self._heed_rebalance(consumer, fetched)
        except OutOfRangeError:
            self._seek_within_range(self._offsets, fetched)
            return 0
        except TruncatedError:
            self._adopt(self._watcher.fresh())  # A topic made again looks the same to a client.
            raise KafkaError(
                f"The topic {self._options.topic!r} has lost records that were read, as after an "
                f"unclean leader election. {self._start_afresh}"
            ) from None
        fetched.records += records
        self._move({record.partition: record.offset + 1 for record in records}, fetched)
        return sum([len(record.value or b"") for record in records])

    def _heed_rebalance(self, consumer: Consumer, fetched: FetchResult) -> None:
        if (
            consumer.assignment is not self.assignment
        ):  # What is uncommitted may be another member's now.
            self.assignment, self._offsets = consumer.assignment, {}
            fetched.records, fetched.positions, fetched.gaps = [], {}, []

    def _pass_markers(self, metadata: TopicMetadata, fetched: FetchResult) -> None:
        """Follow the client past transaction markers, aborted records and compacted stretches."""
        behind = [n for n, offset in self._offsets.items() if offset < metadata.ends.get(n, 0)]
        reached = {n: self._open().position(n) for n in behind}
        self._move({n: at for n, at in reached.items() if at > self._offsets[n]}, fetched)

    def _move(self, offsets: Mapping[int, int], fetched: FetchResult) -> None:
        assert self.metadata
        self._offsets |= offsets
        fetched.positions |= {
            n: PartitionPosition(at, self.metadata.topic_id) for n, at in offsets.items()
        }

    def _status(self, problem: str | None) -> SourceStatus:
        metadata = self.metadata
        if problem:
            return SourceStatus("unreachable", problem)
        if metadata is None or (self._membership and not self.assignment):
            return SourceStatus()
        if any(n not in self._offsets for n in self._owned(metadata)):
            return SourceStatus()
        lag = sum(max(0, metadata.ends.get(n, 0) - offset) for n, offset in self._offsets.items())
        return SourceStatus("running", lag=lag, caught_up=lag == 0)

    def _deleted(self) -> KafkaError:
        mend = "use a new store.path, or start again to be told how to keep this store"
        return MissingTopicError(
            f"The topic {self._options.topic!r} was deleted. Once it is made again, "
            f"{mend if self._resume else 'start again'}."
        )

    def _broken(self, fault: str, metadata: TopicMetadata) -> KafkaError:
        return KafkaError(
            f"The topic {self._options.topic!r} {fault}, so the stored offsets mean nothing in it. "
            f"{self._start_afresh} To keep what was read and go on from the topic's start, "
            f'set source.accept_topic_id: "{metadata.topic_id}".'
        )
