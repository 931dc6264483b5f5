"""The clock of write times and of `ttl`, which setting the system's clock does not move."""

import sys
import time

_JUMP = 1_000_000  # A second, in microseconds: far above what separates two readings of clocks.


class StoreClock:
    """In microseconds. Only the time for which the store was closed is the system clock's."""

    def __init__(self, last_write: int, lead: int) -> None:
        self._start = max(last_write, _system_time() + lead) - _elapsed()

    def now(self) -> int:
        """Return the time, which never goes back."""
        return self._start + _elapsed()

    def lead(self, stored: int) -> int:
        """Return how far it is ahead of the system's clock: `stored`, unless that has jumped."""
        lead = self.now() - _system_time()
        return lead if abs(lead - stored) > _JUMP else stored


def _system_time() -> int:
    return time.time_ns() // 1000


def _elapsed() -> int:
    """These clocks count the time for which the machine sleeps."""
    if sys.platform == "linux":
        return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1000
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC) // 1000
