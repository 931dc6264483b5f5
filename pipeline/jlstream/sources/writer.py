"""The store step: dead letters first, then records and positions in one commit."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import asdict, replace

from jlstream.batch import Batch
from jlstream.engine import Engine
from jlstream.formats import VectorConstraints
from jlstream.kafka.gaps import OffsetGap
from jlstream.sources.change_events.row_completer import RowCompleter
from jlstream.sources.chunk import SourceChunk, count_vectorless, empty_batch
from jlstream.sources.dead_letters.sinks import FILE_NAME, DeadLetterTopic, append, cut_uncommitted
from jlstream.sources.decoding import DecodeTarget
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions

_NEXT_COMMIT = "dead_letters"
"""A random mark among the positions. Letters in the file bear it, and the commit that moves past
them changes it. So letters that bear the stored mark belong to a commit that never came."""

_KEPT_GAPS = 20


def destination_of(engine: Engine) -> DecodeTarget:
    """Return what a store asks of the records that are decoded for it."""
    projection = engine.projection
    return DecodeTarget(
        VectorConstraints(projection.input_dim, nonzero=engine.metric == "cosine"),
        projection.fingerprint,
        projection.dim,
        engine.keep_originals,
        empty=not len(engine),
    )


class ChunkWriter:
    """Commits chunks to one store. Dead letters go to `topic`, or else to the file.

    One thread calls. A rejected record is durable as a dead letter before its position is.
    """

    def __init__(
        self,
        engine: Engine,
        options: DeadLetterOptions,
        topic: DeadLetterTopic | None,
        meter: SourceMeter,
        *,
        whole_source: bool = True,
    ) -> None:
        self.engine = engine
        self.path = options.path or engine.path / FILE_NAME
        self._topic = topic
        self._meter = meter
        self._completer = RowCompleter(engine, patient=whole_source)
        if mark := engine.positions.get(_NEXT_COMMIT):
            cut_uncommitted(self.path, mark)

    @property
    def dead_letters(self) -> str:
        """Where rejected records go, in words."""
        return f"the topic {self._topic.topic}" if self._topic else str(self.path)

    def commit(self, chunk: SourceChunk) -> Batch:
        """Make a chunk durable and searchable, and return its batch as it was committed."""
        batch = self._completer.complete(chunk.batch, caught_up=chunk.status.caught_up)
        batch = self.engine.screen(batch)
        if batch.rejected:
            batch = self._keep_letters(batch)
        if chunk.gaps:
            self._note(chunk.gaps)
        if len(batch) or batch.rejected or batch.positions:
            self.engine.write(batch)
        if len(chunk.times):
            self._meter.observe_searchable(time.time() - chunk.times)
        self._meter.count(records=len(batch), rejected=len(batch.rejected), gaps=len(chunk.gaps))
        self._meter.count(vectorless=count_vectorless(batch))
        return batch

    def _keep_letters(self, batch: Batch) -> Batch:
        if self._topic:
            self._topic.append(batch.rejected)
            return batch
        if _NEXT_COMMIT not in self.engine.positions:
            self.engine.write(empty_batch(positions={_NEXT_COMMIT: secrets.token_hex(6)}))
        append(self.path, batch.rejected, self.engine.positions[_NEXT_COMMIT])
        return replace(batch, positions={**batch.positions, _NEXT_COMMIT: secrets.token_hex(6)})

    def _note(self, gaps: Sequence[OffsetGap]) -> None:
        earlier = self.engine.status()["notes"].get("gaps", [])
        self.engine.note("gaps", [*earlier, *map(asdict, gaps)][-_KEPT_GAPS:])
