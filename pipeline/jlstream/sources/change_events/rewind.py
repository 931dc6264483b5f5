"""Apply a table's truncate where the topic has several partitions.

The truncate is in one of them. The others may have given later rows already, and may still hold
earlier ones. So the store is emptied and the topic read again, passing over all that the database
logged up to the truncate. Its place commits with the emptying, so it outlasts a restart.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jlstream.batch import Action, Batch, LogPlace
from jlstream.sources.chunk import SourceChunk

log = logging.getLogger(__name__)

_LAST_TRUNCATE = "truncate"


def last_truncate(positions: Mapping[str, Any]) -> LogPlace | None:
    """Return the truncate that a store last applied."""
    return LogPlace(**positions[_LAST_TRUNCATE]) if _LAST_TRUNCATE in positions else None


def truncate_in(batch: Batch) -> LogPlace | None:
    """Return the last truncate of a batch that tells its place."""
    return max((change.place for change in batch.changes.values() if change.place), default=None)


def rewinding(chunk: SourceChunk, truncate: LogPlace, partitions: Iterable[str]) -> SourceChunk:
    """Return what takes a chunk's place: it empties the store, and forgets these positions."""
    log.info("The table was truncated at LSN %d. Reading the topic for later rows.", truncate.lsn)
    positions = {**dict.fromkeys(partitions), _LAST_TRUNCATE: truncate._asdict()}
    batch = Batch([""], np.empty((1, 0), np.float32), None, [Action.TRUNCATE], positions=positions)
    return SourceChunk(batch, replace(chunk.status, caught_up=False), gaps=chunk.gaps)
