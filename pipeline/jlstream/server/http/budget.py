"""A bound on the bytes held for clients, which the slowest of them pay for."""

import asyncio
import time
from dataclasses import dataclass, field

_SLOW_SECONDS = 1.0  # A gigabit link carries a body of the default limit in a third of this.


@dataclass(eq=False)
class Transfer:
    """A body on its way in or out. Its task waits for the client under `timeout`."""

    timeout: asyncio.Timeout
    size: int = 0
    waiting: bool = True
    dropped: bool = False
    started: float = field(default_factory=time.monotonic)


class TransferBudget:
    """Only the event loop uses it, so it needs no lock."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._transfers: set[Transfer] = set()
        self._held = 0

    def hold(self, transfer: Transfer, size: int) -> None:
        """Count more bytes. Past the limit, time out the oldest slow transfers, or the largest."""
        if transfer.dropped:
            return
        self._transfers.add(transfer)
        transfer.size += size
        self._held += size
        while self._held > max(self._limit, transfer.size) and not transfer.dropped:
            waiting = [other for other in self._transfers if other.waiting]
            loser = min(waiting, key=lambda other: other.started)
            if time.monotonic() - loser.started < _SLOW_SECONDS:
                loser = max(waiting, key=lambda other: other.size)
            self.release(loser)
            loser.dropped = True
            if not loser.timeout.expired():
                loser.timeout.reschedule(0)

    def release(self, transfer: Transfer) -> None:
        """Stop counting its bytes."""
        if transfer in self._transfers:
            self._transfers.remove(transfer)
            self._held -= transfer.size
