"""Read topics through all that can befall them: outages, elections, expiry, new partitions."""

import logging
import time
from collections.abc import Callable, Collection, Mapping

from jlstream.kafka.clients import open_consumer
from jlstream.kafka.cursors import FetchResult, PartitionCursors
from jlstream.kafka.errors import (
    AbandonedError,
    MissingTopicError,
    OutOfRangeError,
    TruncatedError,
    UnreachableError,
)
from jlstream.kafka.interface import (
    NO_EPOCH,
    Assignment,
    Consumer,
    GroupMembership,
    Partition,
    TopicMetadata,
)
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import PartitionPosition
from jlstream.kafka.status import SourceStatus
from jlstream.kafka.watcher import TopicWatcher

log = logging.getLogger("jlstream.stream.reader")

StoredPositions = Callable[[Collection[Partition]], Mapping[Partition, PartitionPosition]]
"""Gives the stored positions of those of some partitions that have one."""

_WAIT_SECONDS = 0.2
"""The pause of an idle read, and so about how late a request to stop is heard."""


class TopicReader:
    """Reads all of a source's topics or, with a `membership`, the partitions that a group assigns.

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
        self.topics: Mapping[str, TopicMetadata] | None = None
        self.ends: dict[Partition, int] = {}
        """Of every partition of `topics`."""
        self.assignment: Assignment | None = None
        """A member's partitions as of the last read. All that it brought belongs to them."""
        self._options = options
        self._resume = resume
        self._membership = membership
        self._consumer: Consumer | None = None
        self._cursors = PartitionCursors(options, stored=resume is not None)
        self._reading: set[Partition] = set()
        """Those whose position the consumer has been given."""
        self._unchecked: set[Partition] = set()
        """Those of them whose epoch a leader has yet to confirm."""
        self._watcher = TopicWatcher(options, quiet=quiet)

    @property
    def checked(self) -> set[Partition]:
        """The partitions that are being read, but for those whose log may yet prove forked."""
        return self._reading - self._unchecked

    def read(self, limit: int, linger: float, enough_bytes: int = 1 << 20) -> FetchResult:
        """Return up to `limit` records, at `enough_bytes` or `linger` seconds after the first.

        With nothing to read, or with Kafka down, this returns empty after a short wait.
        """
        self._cursors.fetched, before, problem = FetchResult(), self.topics, None
        try:
            if (topics := self._watcher.latest(_WAIT_SECONDS)) is not None:
                self._adopt(topics)
                self._take_up()
                self._gather(limit, linger, enough_bytes)
                if topics is not before or not self._cursors.fetched.records:
                    self._pass_markers()
        except UnreachableError as error:
            problem = str(error)
            if isinstance(error, AbandonedError):
                log.warning("%s. Connecting again.", problem)
                self._drop_consumer()
            time.sleep(_WAIT_SECONDS)
        except MissingTopicError as error:
            if self.topics is None:
                raise
            mend = "use a new store.path, or start again to be told how to keep this store"
            raise MissingTopicError(
                f"The topic {error.topic!r} was deleted. Once it is made again, "
                f"{mend if self._resume else 'start again'}."
            ) from None
        self._cursors.fetched.status = self._status(self._watcher.problem or problem)
        return self._cursors.fetched

    def commit(self, positions: Mapping[Partition, PartitionPosition]) -> None:
        """Tell the group, for lag tools. A member must call this from the thread that reads."""
        offsets = {p: at.offset for p, at in positions.items() if self._options.follows(p.topic)}
        if not self._membership:
            self._watcher.commit(offsets)
        elif self._consumer:
            try:
                self._consumer.commit(offsets)
            except AbandonedError:
                return  # The next read meets it too, and connects again.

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
            self._consumer = open_consumer(self._options, self._membership)
        return self._consumer

    def _drop_consumer(self) -> None:
        if self._consumer:
            self._consumer.close()
        self._consumer = None
        self._heed_rebalance(None)
        self._reading, self._unchecked = set(), set()

    def _adopt(self, topics: Mapping[str, TopicMetadata]) -> Mapping[str, TopicMetadata]:
        if topics is self.topics:
            return topics
        before = self.topics or {}
        self._cursors.check_ids(before, topics)
        self.topics = topics
        self.ends = {
            Partition(name, number): end
            for name, topic in topics.items()
            for number, end in topic.ends.items()
        }
        if self._options.topic_pattern:
            for name in topics.keys() - before.keys():
                log.info("Following the topic %s.", name)
            for name in before.keys() - topics.keys():
                log.warning("The topic %s was deleted. Its points stay.", name)
                self._drop_consumer()
        for partition in self.checked:
            for topic in before[partition.topic], topics[partition.topic]:
                self._cursors.note_if_current(partition, topic)
            self._cursors.check_deletes(partition, topics[partition.topic])
        return topics

    def _owned(self) -> Collection[Partition]:
        if not self._membership:
            return self.ends.keys()
        numbers = self.assignment.partitions if self.assignment else ()
        return [Partition(self._options.only_topic, number) for number in numbers]

    def _take_up(self) -> None:
        """Start on partitions that are new to the consumer."""
        if not (new := [p for p in self._owned() if p not in self._reading and p in self.ends]):
            return
        topics, cursors = self.topics or {}, self._cursors
        known = {**self._stored(new, topics), **cursors.positions}
        for partition in new:
            cursors.start(partition, known.get(partition), topics[partition.topic])
        offsets = {p: cursors.positions[p].offset for p in new}
        if any(not topics[p.topic].starts[p.number] <= offsets[p] <= self.ends[p] for p in new):
            topics = self._adopt(self._watcher.fresh())
            new = [partition for partition in new if partition in self.ends]
        for partition in new:
            cursors.bring_within(partition, topics[partition.topic], ask=True)
            cursors.check_deletes(partition, topics[partition.topic])
        positions = {p: cursors.positions[p].epoch_offset for p in new}
        self._open().read_from(positions)
        self._reading.update(new)
        self._unchecked.update(p for p, at in positions.items() if at.leader_epoch != NO_EPOCH)

    def _stored(
        self, partitions: Collection[Partition], topics: Mapping[str, TopicMetadata]
    ) -> Mapping[Partition, PartitionPosition]:
        if self._resume:
            return self._resume(partitions)
        return {
            p: PartitionPosition(at.offset, topics[p.topic].topic_id, at.leader_epoch)
            for p, at in self._open().committed(partitions).items()
        }

    def _gather(self, limit: int, linger: float, enough_bytes: int) -> None:
        # A join that ends between two polls is thrown away by kafka-python, so wait longer.
        joining = self._membership and not self.assignment
        size = self._poll(limit, 1.0 if joining else _WAIT_SECONDS)
        deadline = time.monotonic() + linger
        while 0 < (count := len(self._cursors.fetched.records)) < limit and size < enough_bytes:
            left, behind = max(0, deadline - time.monotonic()), self._status(None).lag
            size += self._poll(limit - count, left if behind else 0)
            if not left:
                break
            if len(self._cursors.fetched.records) == count and not behind:
                time.sleep(min(left, 0.02))  # Fetching a trickle record by record costs more.

    def _poll(self, limit: int, seconds: float) -> int:
        """Add one poll to what has been fetched, and return its size in bytes."""
        consumer = self._open()
        try:
            try:
                records = consumer.poll(limit, seconds)
            finally:
                self._heed_rebalance(consumer.assignment)
        except (OutOfRangeError, TruncatedError) as error:
            self._recover(error.forks if isinstance(error, TruncatedError) else None)
            return 0
        self._cursors.fetched.records += records
        for last in {(record.topic, record.partition): record for record in records}.values():
            partition = Partition(last.topic, last.partition)
            self._cursors.move(partition, last.offset + 1, last.leader_epoch)
            self._unchecked.discard(partition)
        return sum([len(record.value or b"") for record in records])

    def _recover(self, forks: Mapping[Partition, int | None] | None) -> None:
        """Mend the positions after a truncation or, without `forks`, an offset out of range."""
        affected = self._reading if forks is None else self._reading & forks.keys()
        self._reading = self._reading - affected  # `_take_up` seeks, whatever happens here.
        self._unchecked -= affected
        try:
            topics = self._adopt(self._watcher.fresh())  # A topic made again looks the same.
        except UnreachableError:
            self._drop_consumer()  # It must not read on, and the next one meets the fault again.
            raise
        for partition in affected & self.ends.keys():
            if forks is None:
                self._cursors.bring_within(partition, topics[partition.topic], ask=False)
            else:
                self._cursors.rewind(partition, forks[partition], topics[partition.topic])
        self._take_up()

    def _heed_rebalance(self, assignment: Assignment | None) -> None:
        if assignment is not self.assignment:  # What is uncommitted may be another member's now.
            self.assignment, self._reading, self._unchecked = assignment, set(), set()
            self._cursors.clear()

    def _pass_markers(self) -> None:
        """Follow the client past transaction markers, aborted records and compacted stretches."""
        positions = self._cursors.positions
        behind = {p for p in self._reading if positions[p].offset < self.ends.get(p, 0)}
        if not (asked := behind | self._unchecked):
            return
        try:
            reached = self._open().positions(asked)
        except TruncatedError as error:
            self._recover(error.forks)
            return
        self._unchecked -= reached.keys()
        for partition, at in reached.items():
            if at.offset > positions[partition].offset:
                self._cursors.move(partition, *at)

    def _status(self, problem: str | None) -> SourceStatus:
        if problem:
            return SourceStatus("unreachable", problem)
        if self.topics is None or (self._membership and not self.assignment):
            return SourceStatus()
        if not self._reading.issuperset(self._owned()):
            return SourceStatus()
        positions = self._cursors.positions
        lag = sum(max(0, self.ends.get(p, 0) - positions[p].offset) for p in self._reading)
        return SourceStatus("running", lag=lag, caught_up=lag == 0 and not self._unchecked)
