"""The run loop: from a topic, files or standard input into a store.

Kafka is fetched and decoded in a child process, files on a thread. The calling thread stores.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace

from jlstream.engine import Engine
from jlstream.formats import Expected
from jlstream.options import Metric
from jlstream.progress import Progress
from jlstream.stream.child import ChildSource
from jlstream.stream.chunk import Chunk, Source, merge, upserts
from jlstream.stream.dead_letters import LetterTopic
from jlstream.stream.decode import Destination
from jlstream.stream.feed import Feed
from jlstream.stream.file_source import FileSource
from jlstream.stream.kafka_source import KafkaSource
from jlstream.stream.meter import Meter, Standing
from jlstream.stream.options import DeadLetterOptions, KafkaOptions, SourceOptions
from jlstream.stream.reject_run import RejectRun
from jlstream.stream.summary import RejectLog, Summary
from jlstream.stream.writer import Writer, destination_of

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
    meter: Meter | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Store a source until it ends, `stop` is set or, with `until_idle`, a topic is caught up.

    `metric` is that of a store that has yet to be made. `progress` is in records for Kafka, and
    in bytes for files. The caller closes the engine.
    """
    letters, stop = dead_letters or DeadLetterOptions(), stop or threading.Event()
    letters.check_source(options)
    engine, meter = open_engine(None), meter or Meter()
    nonzero = metric in (None, "cosine")
    destination = (
        destination_of(engine) if engine is not None else Destination(Expected(None, nonzero))
    )
    positions = engine.positions if engine is not None else {}
    with ExitStack() as stack:
        source: Source
        topic = None
        if isinstance(options, KafkaOptions):
            kafka = KafkaSource(
                options, destination, positions, long_run=letters.stop_after, until_idle=until_idle
            )
            source = ChildSource(kafka)
            if letters.topic:
                topic = stack.enter_context(closing(LetterTopic(options, letters.topic, stop)))
        else:
            taken = None if engine is None or destination.empty else engine.holds_any
            source = FileSource(
                options, destination.expected, positions, taken=taken, progress=progress
            )
            progress = None
        stack.callback(source.close)
        loop = _Loop(source, open_engine, letters, topic, meter, progress)
        stack.callback(loop.end)
        loop.attach(engine)
        loop.run(stack.enter_context(closing(Feed(source))), stop)
    return loop.summary


class _Loop:
    def __init__(
        self,
        source: Source,
        open_engine: OpenEngine,
        letters: DeadLetterOptions,
        topic: LetterTopic | None,
        meter: Meter,
        progress: Progress | None,
    ) -> None:
        self.summary = Summary()
        self._source = source
        self._open_engine = open_engine
        self._letters = letters
        self._topic = topic
        self._meter = meter
        self._progress = progress
        self._run = RejectRun(letters.stop_after)
        self._log = RejectLog()
        self._writer: Writer | None = None
        self._early: list[Chunk] = []
        """What came before the first vector, and so before there was a store."""
        self._standing = Standing()
        self._noted: Standing | None = None
        self._note_due = 0.0

    def attach(self, engine: Engine | None) -> None:
        if engine is not None:
            self._writer = Writer(engine, self._letters, self._topic, self._meter)
            self.summary.dead_letters = self._writer.dead_letters

    def run(self, feed: Feed, stop: threading.Event) -> None:
        while (chunks := feed.take(0.1)) is not None:
            self._admit(chunks)
            if stop.is_set():
                feed.close()
                self._admit(feed.take(0) or [])  # What a pipe gave cannot be read again.
                break
        self._commit(self._run.release())
        for chunk in self._early:
            self.summary.add(chunk.batch)

    def end(self) -> None:
        self._stand(replace(self._standing, state="stopped", problem=None))

    def _admit(self, chunks: Sequence[Chunk]) -> None:
        admitted: list[Chunk] = []
        try:
            for chunk in chunks:
                admitted += self._run.admit(chunk)
        finally:  # What came before a run of rejects is good.
            self._commit(admitted)

    def _commit(self, chunks: list[Chunk]) -> None:
        if not chunks:
            return
        standing = chunks[-1].standing
        if self._writer is None:
            chunks = self._await_first_vector(chunks)
        for chunk in merge(chunks):
            assert self._writer
            batch = self._writer.commit(chunk)
            if batch.positions:
                self._source.committed(batch.positions)
            self._log.tell(batch.rejected)
            self.summary.add(batch)
        self._stand(standing)

    def _await_first_vector(self, chunks: list[Chunk]) -> list[Chunk]:
        """Make the store once a vector tells input_dim, and return all that can be committed."""
        for chunk in chunks:
            if upserts(chunk.batch):
                self.attach(self._open_engine(chunk.batch.vectors.shape[1]))
                early, self._early = self._early, []
                return early + chunks
        for chunk in chunks:
            self._log.tell(chunk.batch.rejected)
        self._early = merge(self._early + chunks)
        return []

    def _stand(self, standing: Standing) -> None:
        self._standing = standing
        self._meter.stand(standing)
        if self._writer and standing != self._noted:
            # A note is a commit of its own, so a change of lag alone waits its turn.
            urgent = self._noted is None or self._noted.state != standing.state
            if urgent or time.monotonic() > self._note_due:
                self._writer.engine.note("source", asdict(standing))
                self._noted, self._note_due = standing, time.monotonic() + _NOTE_SECONDS
        if self._progress:
            done = self.summary.records
            self._progress(done, None if standing.lag is None else done + standing.lag)
