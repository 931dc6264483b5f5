"""Topics as a source of chunks."""

import threading
from collections.abc import Generator, Mapping
from typing import Any

from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import from_stored, to_stored
from jlstream.kafka.reader import TopicReader
from jlstream.sources.change_events.rewind import last_truncate, rewinding, truncate_in
from jlstream.sources.change_events.truncates import without_truncates
from jlstream.sources.chunk import SourceChunk, empty_batch
from jlstream.sources.decoding import DecodeTarget, RecordDecoder, to_chunks
from jlstream.sources.registry_retry import RetryingDecoder

LINGER_SECONDS = 0.010
"""A tenth of the 100 ms within which a record that was sent should be searchable."""
_FIRST_LINGER_SECONDS = 0.5  # The first batch votes on input_dim, so it waits for more voters.
_TRUNCATE = "a truncate would remove the points of the other topics too; send a delete for each id"


class KafkaSource:
    """Every partition of the topics, from the stored `positions`. It connects in `chunks`."""

    def __init__(
        self,
        options: KafkaOptions,
        destination: DecodeTarget,
        positions: Mapping[str, Any],
        *,
        long_run: int,
        until_idle: bool,
    ) -> None:
        self._options = options
        self._destination = destination
        self._stored = from_stored(positions)
        self._several = len(options.topics) != 1
        self._truncate = None if self._several else last_truncate(positions)
        self._long_run = long_run
        self._until_idle = until_idle
        self._reader: TopicReader | None = None

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]:
        """Yield chunks until `stop` is set or, if asked for, until the topic is read."""
        decoder = RecordDecoder(self._options, self._destination, self._long_run)
        while (yield from self._read(decoder, stop)):
            self.close()

    def _read(
        self, decoder: RecordDecoder, stop: threading.Event
    ) -> Generator[SourceChunk, None, bool]:
        """Return whether to read again from the start."""
        decoder.pass_over(self._truncate)
        retrying = RetryingDecoder(decoder)
        self._reader = reader = TopicReader(self._options, lambda _: self._stored)
        reader.commit(self._stored)
        known = set(to_stored(self._stored))
        while not stop.is_set():
            linger = LINGER_SECONDS if decoder.input_dim else _FIRST_LINGER_SECONDS
            fetched = reader.read(decoder.limit, linger)
            while (pieces := retrying.pieces(fetched.records, stop)) is None:
                yield SourceChunk(empty_batch(), retrying.status)
                if stop.is_set():
                    return False
            if self._several:
                pieces = without_truncates(pieces, decoder, _TRUNCATE)
            known.update(to_stored(fetched.positions))
            for chunk in to_chunks(fetched, pieces):
                if (truncate := truncate_in(chunk.batch)) and len(known) > 1:
                    self._stored, self._truncate = {}, truncate
                    yield rewinding(chunk, truncate, known)
                    return True
                yield chunk
            if self._until_idle and fetched.status.caught_up:
                break
        return False

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Commit durable positions to the consumer group too."""
        if self._reader:
            self._reader.commit(from_stored(positions))

    def close(self) -> None:
        """Make the last commit to the group, and disconnect."""
        if self._reader:
            self._reader.close()
