"""Stop on a long run of rejected records, before the position has moved past them."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from jlstream.batch import Rejected
from jlstream.errors import InputError
from jlstream.sources.chunk import SourceChunk

_QUIET_SECONDS = 1.0
"""After this pause, held rejects are committed, so that a lone one does not wait for ever."""
_HELD_BYTES = 256 << 20
"""A bound on memory. Past it, held rejects are committed, though their run goes on counting."""


class RejectLimitError(InputError):
    """Nothing but rejected records has come for too long."""


class RejectLimit:
    """Holds back chunks of nothing but rejects until a good record, or a pause, follows them."""

    def __init__(self, limit: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._limit = limit
        self._clock = clock
        self._length = 0
        self._held: list[SourceChunk] = []
        self._held_bytes = 0
        self._last = 0.0

    def admit(self, chunk: SourceChunk) -> list[SourceChunk]:
        """Return the chunks that may now be committed, or raise if the run has grown too long."""
        if len(chunk.batch):
            self._length = 0
            return [*self.release(), chunk]
        if chunk.batch.rejected:
            self._length += len(chunk.batch.rejected)
            self._last = self._clock()
        elif not self._held or self._clock() > self._last + _QUIET_SECONDS:
            return [*self.release(), chunk]
        if chunk.batch.rejected or chunk.batch.positions or chunk.gaps:
            self._held.append(replace(chunk, status=replace(chunk.status, caught_up=False)))
            self._held_bytes += chunk.size
        if self._length >= self._limit:
            raise self._stop([record for held in self.release() for record in held.batch.rejected])
        return self.release() if self._held_bytes > _HELD_BYTES else []

    def release(self) -> list[SourceChunk]:
        """Give up what is held."""
        held, self._held, self._held_bytes = self._held, [], 0
        return held

    def drop(self) -> None:
        """Forget what is held, because it will be read again."""
        self._length -= sum(len(chunk.batch.rejected) for chunk in self.release())

    def _stop(self, rejected: list[Rejected]) -> RejectLimitError:
        [(cause, _)] = Counter(record.cause for record in rejected).most_common(1)
        return RejectLimitError(
            f"Stopped after {self._length:,} rejected records in a row: {cause}. "
            f"The position stays before {rejected[0].place}. Mend the producer or the config, "
            "or raise dead_letters.stop_after to pass over them."
        )
