"""Bounds on the work and the bytes that a server holds at once."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from starlette.requests import Request
from starlette.responses import Response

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
        """Requests being read, waiting or at work."""
        self._held_bytes = 0

    async def run(self, request: Request, work: Callable[[bytes], Response]) -> Response:
        """Read the body, and do `work` with it off the event loop."""
        self._check_size(int(request.headers.get("content-length", 0)))
        if self._pending >= self._max_pending:
            raise HttpError(
                429, f"the server is busy with {self._pending} requests (server.max_pending)"
            )
        chunks: list[bytes] = []
        self._pending += 1
        try:
            await self._read(request, chunks)
            chunks = [b"".join(chunks)]
            return await asyncio.get_running_loop().run_in_executor(self._executor, work, chunks[0])
        finally:
            self._pending -= 1
            self._held_bytes -= sum(map(len, chunks))

    def close(self) -> None:
        """Drop the work that waits, and let the rest finish."""
        self._executor.shutdown(cancel_futures=True)

    async def _read(self, request: Request, chunks: list[bytes]) -> None:
        """Add the body to `chunks`, whose bytes count as held even if this fails."""
        size = 0
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while (message := await request.receive())["type"] == "http.request":
                    chunk = message.get("body", b"")
                    chunks.append(chunk)
                    size += len(chunk)
                    self._held_bytes += len(chunk)
                    self._check_size(size)
                    if self._held_bytes > HELD_BODIES * self._max_body_bytes:
                        raise HttpError(429, "the server is busy with other large requests")
                    if not message.get("more_body"):
                        return
        except TimeoutError:
            pass
        raise HttpError(408, f"the body did not arrive within {BODY_SECONDS:g} s")

    def _check_size(self, size: int) -> None:
        if size > self._max_body_bytes:
            raise HttpError(
                413,
                f"the body is above the limit of {self._max_body_bytes} bytes "
                "(server.max_body_bytes)",
            )
