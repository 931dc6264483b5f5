"""Read a topic through all that can befall it: outages, expiry, new partitions, re-creation."""

import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from jlstream.stream import client
from jlstream.stream.client import Consumer, KafkaError, Membership, Record, Share, Survey
from jlstream.stream.meter import Standing
from jlstream.stream.options import KafkaOptions
from jlstream.stream.positions import Position
from jlstream.stream.watch import TopicWatch

log = logging.getLogger(__name__)

Resume = Callable[[Collection[int]], Mapping[int, Position]]
"""Gives the stored positions of those of some partitions that have one."""

_WAIT_SECONDS = 0.2


@dataclass(frozen=True)
class Gap:
    """Offsets that expired before they were read: from `start` up to but without `end`."""

    topic: str
    partition: int
    start: int
    end: int
    time: float


@dataclass
class Fetched:
    """What one read brought."""

    records: list[Record] = field(default_factory=list)
    positions: dict[int, Position] = field(default_factory=dict)
    """After these records, for each partition that moved or was taken up."""
    gaps: list[Gap] = field(default_factory=list)
    standing: Standing = field(default_factory=Standing)


class TopicReader:
    """Reads every partition of a topic or, with a `membership`, those that the group assigns.

    A partition starts where `resume` says (without one: at the group's offset), else at its start.
    """

    def __init__(
        self,
        options: KafkaOptions,
        resume: Resume | None,
        membership: Membership | None = None,
        *,
        quiet: bool = False,
    ) -> None:
        self.survey: Survey | None = None
        self.share: Share | None = None
        """A member's partitions as of the last read. All that it brought belongs to them."""
        self._options = options
        self._resume = resume
        self._start_afresh = f"To rebuild, use a new {'store.path' if resume else 'source.group'}."
        self._membership = membership
        self._consumer: Consumer | None = None
        self._offsets: dict[int, int] = {}
        self._watch = TopicWatch(options, quiet=quiet)

    def read(self, limit: int, linger: float, enough_bytes: int = 1 << 20) -> Fetched:
        """Return up to `limit` records, at `enough_bytes` or `linger` seconds after the first.

        With nothing to read, or with Kafka down, this returns empty after a short wait.
        """
        fetched, before, problem = Fetched(), self.survey, None
        try:
            if survey := self._watch.latest(_WAIT_SECONDS):
                self._adopt(survey)
                self._take_up(survey, fetched)
                self._gather(fetched, limit, linger, enough_bytes)
                if survey is not before or not fetched.records:
                    self._pass_markers(survey, fetched)
        except client.UnreachableError as error:
            problem = str(error)
            time.sleep(_WAIT_SECONDS)
        except client.MissingTopicError as error:
            raise self._deleted() if self.survey else error from None
        fetched.standing = self._standing(self._watch.problem or problem)
        return fetched

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Tell the group, for lag tools. A member must call this from the thread that reads."""
        if self._membership:
            self._open().commit(offsets)
        else:
            self._watch.commit(offsets)

    def generation(self) -> object:
        """Return the proof of membership under which the last read was made."""
        return self._open().generation()

    def close(self) -> None:
        """Leave the group, if in one, and disconnect."""
        self._watch.close()
        if self._consumer:
            self._consumer.close()

    def _open(self) -> Consumer:
        if self._consumer is None:
            opener = client.library(self._options).open_consumer
            self._consumer = opener(self._options, self._membership)
        return self._consumer

    def _adopt(self, survey: Survey) -> None:
        if self.survey and self.survey.topic_id != survey.topic_id:
            raise self._broken("was deleted and made again", survey)
        self.survey = survey

    def _owned(self, survey: Survey) -> Collection[int]:
        if not self._membership:
            return survey.ends.keys()
        return self.share.partitions if self.share else ()

    def _take_up(self, survey: Survey, fetched: Fetched) -> None:
        """Start on partitions that are new to this reader."""
        new = [n for n in self._owned(survey) if n not in self._offsets and n in survey.ends]
        if not new:
            return
        if self._resume:
            stored = self._resume(new)
        else:
            committed = self._open().committed(new)
            stored = {n: Position(offset, survey.topic_id) for n, offset in committed.items()}
        offsets = {n: survey.starts[n] for n in new}
        for partition in stored.keys() & new:
            if stored[partition].topic_id == survey.topic_id:
                offsets[partition] = stored[partition].offset
            elif self._options.accept_topic_id != survey.topic_id:
                raise self._broken("was deleted and made again", survey)
        if any(not survey.starts[n] <= offsets[n] <= survey.ends[n] for n in new):
            self._seek_within_range(offsets, fetched)
        else:
            self._open().read_from(offsets)
            self._move(offsets, fetched)

    def _seek_within_range(self, offsets: Mapping[int, int], fetched: Fetched) -> None:
        survey, topic, within = self._watch.fresh(), self._options.topic, dict(offsets)
        self._adopt(survey)
        consumer = self._open()
        for partition, offset in offsets.items():
            start, end = survey.starts[partition], survey.ends[partition]
            if offset > end and self._options.accept_topic_id != survey.topic_id:
                fault = f"has lost records: partition {partition} ends at {end}, before {offset}"
                raise self._broken(fault, survey)
            if not start <= offset <= end:
                within[partition] = start
            if offset < start:
                fetched.gaps.append(Gap(topic, partition, offset, start, time.time()))
                log.warning(
                    "Gap in %s[%d]: offsets %d to %d expired before they were read. "
                    "Resuming at the earliest.",
                    *(topic, partition, offset, start - 1),
                )
        consumer.read_from(within)
        self._move(within, fetched)

    def _gather(self, fetched: Fetched, limit: int, linger: float, enough_bytes: int) -> None:
        # A join that ends between two polls is thrown away by kafka-python, so wait longer.
        joining = self._membership and not self.share
        size = self._poll(fetched, limit, 1.0 if joining else _WAIT_SECONDS)
        deadline = time.monotonic() + linger
        while 0 < len(fetched.records) < limit and size < enough_bytes:
            count, left = len(fetched.records), max(0, deadline - time.monotonic())
            behind = self._standing(None).lag
            size += self._poll(fetched, limit - count, left if behind else 0)
            if not left:
                break
            if len(fetched.records) == count and not behind:
                time.sleep(min(left, 0.02))  # Fetching a trickle record by record costs more.

    def _poll(self, fetched: Fetched, limit: int, seconds: float) -> int:
        """Add one poll to `fetched`, and return its size in bytes."""
        consumer = self._open()
        try:
            try:
                records = consumer.poll(limit, seconds)
            finally:
                self._heed_rebalance(consumer, fetched)
        except client.OutOfRangeError:
            self._seek_within_range(self._offsets, fetched)
            return 0
        except client.TruncatedError:
            self._adopt(self._watch.fresh())  # A topic made again looks the same to a client.
            raise KafkaError(
                f"The topic {self._options.topic!r} has lost records that were read, as after an "
                f"unclean leader election. {self._start_afresh}"
            ) from None
        fetched.records += records
        self._move({record.partition: record.offset + 1 for record in records}, fetched)
        return sum([len(record.value or b"") for record in records])

    def _heed_rebalance(self, consumer: Consumer, fetched: Fetched) -> None:
        if consumer.share is not self.share:  # What is uncommitted may be another member's now.
            self.share, self._offsets = consumer.share, {}
            fetched.records, fetched.positions, fetched.gaps = [], {}, []

    def _pass_markers(self, survey: Survey, fetched: Fetched) -> None:
        """Follow the client past transaction markers, aborted records and compacted stretches."""
        behind = [n for n, offset in self._offsets.items() if offset < survey.ends.get(n, 0)]
        reached = {n: self._open().position(n) for n in behind}
        self._move({n: at for n, at in reached.items() if at > self._offsets[n]}, fetched)

    def _move(self, offsets: Mapping[int, int], fetched: Fetched) -> None:
        assert self.survey
        self._offsets |= offsets
        fetched.positions |= {n: Position(at, self.survey.topic_id) for n, at in offsets.items()}

    def _standing(self, problem: str | None) -> Standing:
        survey = self.survey
        if problem:
            return Standing("unreachable", problem)
        if survey is None or (self._membership and not self.share):
            return Standing()
        if any(n not in self._offsets for n in self._owned(survey)):
            return Standing()
        lag = sum(max(0, survey.ends.get(n, 0) - offset) for n, offset in self._offsets.items())
        return Standing("running", lag=lag, caught_up=lag == 0)

    def _deleted(self) -> KafkaError:
        mend = "use a new store.path, or start again to be told how to keep this store"
        return client.MissingTopicError(
            f"The topic {self._options.topic!r} was deleted. Once it is made again, "
            f"{mend if self._resume else 'start again'}."
        )

    def _broken(self, fault: str, survey: Survey) -> KafkaError:
        return KafkaError(
            f"The topic {self._options.topic!r} {fault}, so the stored offsets mean nothing in it. "
            f"{self._start_afresh} To keep what was read and go on from the topic's start, "
            f'set source.accept_topic_id: "{survey.topic_id}".'
        )
