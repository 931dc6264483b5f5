"""The store step: dead letters first, then records and positions in one commit."""

import secrets
import time
from collections.abc import Sequence
from dataclasses import asdict, replace

from jlstream.batch import Batch
from jlstream.engine import Engine
from jlstream.formats import Expected
from jlstream.stream.chunk import Chunk, no_records
from jlstream.stream.dead_letters import FILE_NAME, LetterTopic, append, cut_uncommitted
from jlstream.stream.decode import Destination
from jlstream.stream.meter import Meter
from jlstream.stream.options import DeadLetterOptions
from jlstream.stream.reader import Gap

_NEXT_COMMIT = "dead_letters"
"""A random mark among the positions. Letters in the file bear it, and the commit that moves past
them changes it. So letters that bear the stored mark belong to a commit that never came."""

_KEPT_GAPS = 20


def destination_of(engine: Engine) -> Destination:
    """Return what a store asks of the records that are decoded for it."""
    projection = engine.projection
    return Destination(
        Expected(projection.input_dim, nonzero=engine.metric == "cosine"),
        projection.fingerprint,
        projection.dim,
        engine.keep_originals,
        empty=not len(engine),
    )


class Writer:
    """Commits chunks to one store. Dead letters go to `topic`, or else to the file."""

    def __init__(
        self, engine: Engine, options: DeadLetterOptions, topic: LetterTopic | None, meter: Meter
    ) -> None:
        self.engine = engine
        self.path = options.path or engine.path / FILE_NAME
        self._topic = topic
        self._meter = meter
        if mark := engine.positions.get(_NEXT_COMMIT):
            cut_uncommitted(self.path, mark)

    @property
    def dead_letters(self) -> str:
        """Where rejected records go, in words."""
        return f"the topic {self._topic.topic}" if self._topic else str(self.path)

    def commit(self, chunk: Chunk) -> Batch:
        """Make a chunk durable and searchable, and return its batch as it was committed."""
        batch = self.engine.screen(chunk.batch)
        if batch.rejected:
            batch = self._keep_letters(batch)
        if chunk.gaps:
            self._note(chunk.gaps)
        if len(batch) or batch.rejected or batch.positions:
            self.engine.write(batch)
        if len(chunk.times):
            self._meter.searchable(time.time() - chunk.times)
        self._meter.count(records=len(batch), rejected=len(batch.rejected), gaps=len(chunk.gaps))
        return batch

    def _keep_letters(self, batch: Batch) -> Batch:
        if self._topic:
            self._topic.append(batch.rejected)
            return batch
        if _NEXT_COMMIT not in self.engine.positions:
            self.engine.write(no_records(positions={_NEXT_COMMIT: secrets.token_hex(6)}))
        append(self.path, batch.rejected, self.engine.positions[_NEXT_COMMIT])
        return replace(batch, positions={**batch.positions, _NEXT_COMMIT: secrets.token_hex(6)})

    def _note(self, gaps: Sequence[Gap]) -> None:
        earlier = self.engine.status()["notes"].get("gaps", [])
        self.engine.note("gaps", [*earlier, *map(asdict, gaps)][-_KEPT_GAPS:])
