"""The run loop: from a topic, files or standard input into a store.

Kafka is fetched and decoded in a child process, files on a thread. The calling thread stores.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace

from jlstream.engine import Engine
from jlstream.formats import VectorConstraints
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.status import SourceStatus
from jlstream.options import Metric
from jlstream.progress import Progress
from jlstream.sources.child_process import ChildProcessSource
from jlstream.sources.chunk import ChunkSource, SourceChunk, count_upserts, merge
from jlstream.sources.dead_letters.limit import RejectLimit
from jlstream.sources.dead_letters.sinks import DeadLetterTopic
from jlstream.sources.decoding import DecodeTarget
from jlstream.sources.file_source import FileSource
from jlstream.sources.kafka_source import KafkaSource
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions, SourceOptions
from jlstream.sources.prefetch import PrefetchQueue
from jlstream.sources.progress_log import ProgressLogger
from jlstream.sources.summary import RejectLogger, RunSummary
from jlstream.sources.writer import ChunkWriter, destination_of

OpenEngine = Callable[[int | None], Engine | None]
"""Given None, returns the store if it exists or can be made. Given input_dim, makes it."""

_NOTE_SECONDS = 1.0


def ingest(
    options: SourceOptions,
    open_engine: OpenEngine,
    *,
    metric: Metric | None = None,
    dead_letters: DeadLetterOptions | None = None,
    stop: threading.Event | None = None,
    until_idle: bool = False,
    meter: SourceMeter | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Store a source until it ends, `stop` is set or, with `until_idle`, a topic is caught up.

    `metric` is that of a store that has yet to be made. `progress` is in records for Kafka, and
    in bytes for files. The caller closes the engine.
    """
    letters, stop = dead_letters or DeadLetterOptions(), stop or threading.Event()
    letters.check_source(options)
    engine, meter = open_engine(None), meter or SourceMeter()
    nonzero = metric in (None, "cosine")
    destination = (
        destination_of(engine)
        if engine is not None
        else DecodeTarget(VectorConstraints(None, nonzero))
    )
    positions = engine.positions if engine is not None else {}
    with ExitStack() as stack:
        source: ChunkSource
        topic = None
        if isinstance(options, KafkaOptions):
            kafka = KafkaSource(
                options, destination, positions, long_run=letters.stop_after, until_idle=until_idle
            )
            source = ChildProcessSource(kafka)
            if letters.topic:
                topic = stack.enter_context(closing(DeadLetterTopic(options, letters.topic, stop)))
        else:
            taken = None if engine is None or destination.empty else engine.holds_any
            source = FileSource(
                options, destination.expected, positions, taken=taken, progress=progress
            )
            progress = None
        stack.callback(source.close)
        loop = _IngestLoop(source, open_engine, letters, topic, meter, progress)
        stack.callback(loop.end)
        loop.attach(engine)
        loop.run(stack.enter_context(closing(PrefetchQueue(source))), stop)
    return loop.summary


class _IngestLoop:
    """Commits what the queue has gathered, on the caller's thread, making the store if need be."""

    def __init__(
        self,
        source: ChunkSource,
        open_engine: OpenEngine,
        letters: DeadLetterOptions,
        topic: DeadLetterTopic | None,
        meter: SourceMeter,
        progress: Progress | None,
    ) -> None:
        self.summary = RunSummary()
        self._source = source
        self._open_engine = open_engine
        self._letters = letters
        self._topic = topic
        self._meter = meter
        self._progress = progress
        self._run = RejectLimit(letters.stop_after)
        self._log = RejectLogger()
        self._writer: ChunkWriter | None = None
        self._early: list[SourceChunk] = []
        """What came before the first vector, and so before there was a store."""
        self._status = SourceStatus()
        self._noted: SourceStatus | None = None
        self._note_due = 0.0

    def attach(self, engine: Engine | None) -> None:
        if engine is not None:
            self._writer = ChunkWriter(engine, self._letters, self._topic, self._meter)
            self.summary.dead_letters = self._writer.dead_letters

    def run(self, feed: PrefetchQueue, stop: threading.Event) -> None:
        progress_log = ProgressLogger()
        while (chunks := feed.take(0.1)) is not None:
            self._admit(chunks)
            progress_log.update(self.summary.records, self._status)
            if stop.is_set():
                feed.close()
                self._admit(feed.take(0) or [])  # What a pipe gave cannot be read again.
                break
        self._commit(self._run.release())
        for chunk in self._early:
            self.summary.add(chunk.batch)
        if not stop.is_set():  # Rejects at the very end were held, and so not yet caught up.
            progress_log.update(self.summary.records, replace(self._status, caught_up=True))

    def end(self) -> None:
        self._set_status(replace(self._status, state="stopped", problem=None))

    def _admit(self, chunks: Sequence[SourceChunk]) -> None:
        admitted: list[SourceChunk] = []
        try:
            for chunk in chunks:
                admitted += self._run.admit(chunk)
        finally:  # What came before a run of rejects is good.
            self._commit(admitted)

    def _commit(self, chunks: list[SourceChunk]) -> None:
        if not chunks:
            return
        status = chunks[-1].status
        if self._writer is None:
            chunks = self._await_first_vector(chunks)
        for chunk in merge(chunks):
            assert self._writer
            batch = self._writer.commit(chunk)
            if batch.positions:
                self._source.committed(batch.positions)
            self._log.log(batch.rejected)
            self.summary.add(batch)
        self._set_status(status)

    def _await_first_vector(self, chunks: list[SourceChunk]) -> list[SourceChunk]:
        """Make the store once a vector tells input_dim, and return all that can be committed."""
        for chunk in chunks:
            if count_upserts(chunk.batch):
                self.attach(self._open_engine(chunk.batch.vectors.shape[1]))
                early, self._early = self._early, []
                return early + chunks
        for chunk in chunks:
            self._log.log(chunk.batch.rejected)
        self._early = merge(self._early + chunks)
        return []

    def _set_status(self, status: SourceStatus) -> None:
        self._status = status
        self._meter.set_status(status)
        if self._writer and status != self._noted:
            # A note is a commit of its own, so a change of lag alone waits its turn.
            urgent = self._noted is None or self._noted.state != status.state
            if urgent or time.monotonic() > self._note_due:
                self._writer.engine.note("source", asdict(status))
                self._noted, self._note_due = status, time.monotonic() + _NOTE_SECONDS
        if self._progress:
            done = self.summary.records
            self._progress(done, None if status.lag is None else done + status.lag)
