"""The relay: project each record of a topic into another, exactly once.

What is read, what is written and the group's offsets go in one Kafka transaction. The group's
generation goes in too, so a relay that has lost its partitions cannot commit.
"""

import logging
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from jlstream.errors import OptionError
from jlstream.formats import VectorConstraints
from jlstream.kafka.clients import open_producer
from jlstream.kafka.cursors import FetchResult
from jlstream.kafka.errors import AbortedError, KafkaError, UnreachableError
from jlstream.kafka.interface import GroupMembership, OutgoingRecord, Producer
from jlstream.kafka.options import KafkaOptions, SinkOptions
from jlstream.kafka.positions import from_stored
from jlstream.kafka.reader import TopicReader
from jlstream.kafka.status import SourceStatus
from jlstream.kafka.topics import ensure_topic, require_topic
from jlstream.monitor import DistortionMonitor
from jlstream.options import Metric, MonitorOptions, ProjectionOptions
from jlstream.progress import Progress
from jlstream.projection import choose
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.runner.projector import RelayProjector
from jlstream.sources.chunk import SourceChunk
from jlstream.sources.dead_letters.limit import RejectLimit, RejectLimitError
from jlstream.sources.dead_letters.sinks import FILE_NAME, append, as_records
from jlstream.sources.decoding import DecodeTarget, RecordDecoder, to_chunks
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions
from jlstream.sources.progress_log import ProgressLogger
from jlstream.sources.registry_retry import RetryingDecoder
from jlstream.sources.summary import RejectLogger, RunSummary

log = logging.getLogger("jlstream.stream.relay")

_LINGER_SECONDS = 0.1  # A transaction costs several round trips, whatever it holds.
_ENOUGH_BYTES = 12 << 20
"""A bound on one transaction, all of which is in memory until it commits."""


def relay(
    source: KafkaOptions,
    sink: SinkOptions,
    projection: ProjectionOptions,
    *,
    monitor: MonitorOptions | None = None,
    metric: Metric | None = None,
    dead_letters: DeadLetterOptions | None = None,
    stop: threading.Event | None = None,
    until_idle: bool = False,
    meter: SourceMeter | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Relay until `stop` is set or, with `until_idle`, this member's partitions are caught up.

    Under the cosine `metric`, zero vectors are rejected and the monitor compares directions.
    """
    if projection.seed is None:
        raise OptionError("projection.seed", "is missing. Give every relay the same one.")
    if source.group is None:
        raise OptionError("source.group", "is missing. Name the consumer group of the relays.")
    chosen, promise, cosine = choose(projection), monitor or MonitorOptions(), metric == "cosine"
    eps = promise.eps or projection.eps or DEFAULT_EPS
    delta = promise.delta or projection.delta or DEFAULT_DELTA
    letters = dead_letters or DeadLetterOptions()
    letters.check_source(source)
    destination = DecodeTarget(VectorConstraints(chosen.input_dim, cosine), relay=True)
    log.info("Relaying %s to %s by the map %s.", source.only_topic, sink.topic, chosen.fingerprint)
    return _RelayLoop(
        source,
        GroupMembership(source.group),
        sink,
        letters,
        RecordDecoder(source, destination, letters.stop_after),
        RelayProjector(chosen, sink, DistortionMonitor(chosen, eps=eps, delta=delta, unit=cosine)),
        RejectLimit(letters.stop_after),
        stop or threading.Event(),
        meter or SourceMeter(),
        progress,
    ).run(until_idle)


@contextmanager
def _writing_to(*topics: str | None) -> Iterator[None]:
    """Name the topics in a refusal, which the client libraries do not."""
    try:
        yield
    except (AbortedError, UnreachableError):
        raise
    except KafkaError as error:
        names = " and ".join(repr(topic) for topic in topics if topic)
        raise KafkaError(
            f"Writing to {names} failed ({error}). The group's offsets have not moved: check "
            "max.message.bytes, cleanup.policy and ACLs there, and start again."
        ) from error


@dataclass
class _RelayLoop:
    """Reads, projects and writes on the caller's thread, with one transaction a read."""

    source: KafkaOptions
    membership: GroupMembership
    sink: SinkOptions
    letters: DeadLetterOptions
    decoder: RecordDecoder
    projector: RelayProjector
    rejects: RejectLimit
    stop: threading.Event
    meter: SourceMeter
    progress: Progress | None
    summary: RunSummary = field(default_factory=RunSummary)
    reject_log: RejectLogger = field(default_factory=RejectLogger)
    progress_log: ProgressLogger = field(default_factory=ProgressLogger)
    reported: float = 0.0
    uncommitted: int | None = None
    """The records of the transaction that is open, or that failed last."""

    def run(self, until_idle: bool) -> RunSummary:
        """Serve, starting afresh from the group's offsets whenever a transaction fails."""
        topic, path = self.letters.topic, self.letters.path or FILE_NAME
        self.summary.dead_letters = f"the topic {topic}" if topic else str(path)
        # Kept for the life of the process: opening it again aborts what it left open.
        name, failures = f"{self.membership.group}-{uuid.uuid4().hex}", 0
        try:
            while not self.stop.is_set():
                before = self.meter.snapshot().records
                try:
                    self._serve(name, until_idle)
                    break
                except (AbortedError, UnreachableError) as error:
                    failures = failures + 1 if self.meter.snapshot().records == before else 1
                    if failures % 10 == 1:
                        log.warning("%s. Retrying from the group's offsets, with back-off.", error)
                    self.rejects.drop()
                    self.meter.set_status(SourceStatus("unreachable", str(error), self.uncommitted))
                    self.stop.wait(0.25 * 2 ** min(failures - 1, 5))
        finally:
            self.meter.set_distortion(self.projector.distortion(fresh=True))
            self.meter.set_status(SourceStatus("stopped"))
        return self.summary

    def _serve(self, name: str, until_idle: bool) -> None:
        require_topic(self.source, self.sink.topic)
        if self.letters.topic:
            ensure_topic(self.source, self.letters.topic)
        with (
            closing(open_producer(self.source, name)) as producer,
            closing(TopicReader(self.source, None, self.membership)) as reader,
        ):
            while not self.stop.is_set():
                assignment = reader.assignment
                fetched = reader.read(self.decoder.limit, _LINGER_SECONDS, _ENOUGH_BYTES)
                if reader.assignment is not assignment:
                    self.rejects.drop()
                last = until_idle and fetched.status.caught_up
                self._forward(fetched, reader, producer, last)
                self._report(fetched.status)
                if last:
                    return

    def _forward(
        self, fetched: FetchResult, reader: TopicReader, producer: Producer, last: bool
    ) -> None:
        retrying = RetryingDecoder(self.decoder)
        while (decoded := retrying.pieces(fetched.records, self.stop)) is None:
            self.meter.set_status(retrying.status)
            if self.stop.is_set():
                return
        pieces = [self.projector.project(piece) for piece in decoded]
        chunks = to_chunks(fetched, pieces)
        admitted: list[SourceChunk] = []
        messages: list[OutgoingRecord] = []
        try:
            for piece, chunk in zip(pieces, chunks, strict=True):
                admitted += self.rejects.admit(chunk)
                messages += self.projector.messages(piece)
            admitted += self.rejects.release() if last else []
        except RejectLimitError:
            self._commit(admitted, messages, reader, producer)  # What came before it is good.
            raise
        self._commit(admitted, messages, reader, producer)

    def _commit(
        self,
        chunks: Sequence[SourceChunk],
        messages: Sequence[OutgoingRecord],
        reader: TopicReader,
        producer: Producer,
    ) -> None:
        stored = {key: at for chunk in chunks for key, at in chunk.batch.positions.items()}
        offsets = {partition: at.epoch_offset for partition, at in from_stored(stored).items()}
        if not offsets:
            return
        rejected = [record for chunk in chunks for record in chunk.batch.rejected]
        self.uncommitted = len(messages) + len(rejected) or None
        generation = reader.generation()
        with _writing_to(self.sink.topic, self.letters.topic if rejected else None):
            producer.send(self.sink.topic, messages)
            if rejected and self.letters.topic:
                producer.send(self.letters.topic, as_records(rejected))
            elif rejected:
                append(self.letters.path or Path(FILE_NAME), rejected)
            producer.flush()
            producer.commit(offsets, generation)
        self.uncommitted = None
        self.reject_log.log(rejected)
        for chunk in chunks:
            self.summary.add(chunk.batch)
            self.meter.observe_searchable(time.time() - chunk.times)
        gaps = sum(len(chunk.gaps) for chunk in chunks)
        self.meter.count(records=len(messages), rejected=len(rejected), gaps=gaps)

    def _report(self, status: SourceStatus) -> None:
        if status.caught_up:
            self.uncommitted = None
        self.meter.set_status(status)
        self.progress_log.update(self.summary.records, status)
        if time.monotonic() > self.reported + 1:
            self.meter.set_distortion(self.projector.distortion(fresh=False))
            self.reported = time.monotonic()
        if self.progress:
            done = self.summary.records
            self.progress(done, None if status.lag is None else done + status.lag)
