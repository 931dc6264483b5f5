"""Bounds on the work and the bytes that a server holds at once."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import Response

from jlstream.server.http.budget import Transfer, TransferBudget
from jlstream.server.http.responses import HttpError

BODY_SECONDS = 60.0
HELD_BODIES = 4
"""A pool holds this many times `max_body_bytes`, over all its requests."""


class RequestPool:
    """Threads for one kind of request, behind a bounded queue.

    Only the event loop calls `run`, so the counts need no lock.
    """

    def __init__(self, name: str, threads: int, max_pending: int, max_body_bytes: int) -> None:
        self._executor = ThreadPoolExecutor(threads, f"jlstream-{name}")
        self._max_pending = max_pending
        self._max_body_bytes = max_body_bytes
        self._pending = 0
        """Requests waiting or at work. One whose body is still on its way takes no place."""
        self._bodies = TransferBudget(HELD_BODIES * max_body_bytes)

    async def run(self, request: Request, work: Callable[[bytes], Response]) -> Response:
        """Read the body, and do `work` with it off the event loop."""
        self._check_size(int(request.headers.get("content-length", 0)))
        self._check_room()
        transfer = Transfer(asyncio.timeout(BODY_SECONDS))
        try:
            body = await self._read(request, transfer)
            self._check_room()
            self._pending += 1
            try:
                return await asyncio.get_running_loop().run_in_executor(self._executor, work, body)
            finally:
                self._pending -= 1
        finally:
            self._bodies.release(transfer)

    def close(self) -> None:
        """Drop the work that waits, and let the rest finish."""
        self._executor.shutdown(cancel_futures=True)

    async def _read(self, request: Request, transfer: Transfer) -> bytes:
        chunks = []
        with suppress(TimeoutError):
            async with transfer.timeout:
                while (message := await request.receive())["type"] == "http.request":
                    chunks.append(message.get("body", b""))
                    self._check_size(transfer.size + len(chunks[-1]))
                    self._bodies.hold(transfer, len(chunks[-1]))
                    if transfer.dropped:
                        break
                    if not message.get("more_body"):
                        transfer.waiting = False
                        return b"".join(chunks)
        chunks.clear()  # The error's traceback would keep them.
        if transfer.dropped:
            raise HttpError(429, "the server is busy with other large requests")
        raise HttpError(408, f"the body did not arrive within {BODY_SECONDS:g} s")

    def _check_room(self) -> None:
        if self._pending >= self._max_pending:
            raise HttpError(
                429, f"the server is busy with {self._pending} requests (server.max_pending)"
            )

    def _check_size(self, size: int) -> None:
        if size > self._max_body_bytes:
            raise HttpError(
                413,
                f"the body is above the limit of {self._max_body_bytes} bytes "
                "(server.max_body_bytes)",
            )
