"""A run's line of progress now and then, and its word that it has caught up."""

import logging
import time
from collections.abc import Callable

from jlstream.kafka.status import SourceStatus
from jlstream.text import counted

log = logging.getLogger("jlstream")

# Often enough to watch a backlog shrink, and seldom enough for a log that is kept for months.
_BEHIND_SECONDS, _KEEPING_UP_SECONDS = 10, 60


class ProgressLogger:
    """Told often where a run stands, it logs seldom, and never while no record comes.

    A live topic is caught up and behind by turns, many times a second. So only the end of the
    first backlog is news, and that of any later one that has lasted.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._since, self._records = clock(), 0
        """The start of the span that the next line is about, and the count then."""
        self._caught_up_at: float | None = None

    def update(self, records: int, status: SourceStatus) -> None:
        """Take the number of records that this run has committed, and the source's status."""
        now, new = self._clock(), records - self._records
        behind = self._caught_up_at is None or now - self._caught_up_at > _BEHIND_SECONDS
        if status.caught_up:
            self._caught_up_at = now
        if behind and status.caught_up and status.lag == 0:  # A pipe has no lag, nor an end.
            log.info("Caught up, after %s.", counted(records, "record"))
        elif new:
            if now - self._since < (_BEHIND_SECONDS if behind else _KEEPING_UP_SECONDS):
                return
            rate = new / (now - self._since)
            pace = f"{rate:,.0f} a second" if rate >= 1 else f"{60 * rate:.0f} a minute"
            lag = "" if status.lag is None else f", lag {status.lag:,}"
            log.info("Read %s so far, lately %s%s.", counted(records, "record"), pace, lag)
        self._since, self._records = now, records
