"""Bounds on the work and the bytes that a server holds at once."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from jlstream.server.replies import Refusal

BODY_SECONDS = 60.0
HELD_BODIES = 4
"""A lane holds this many times `max_body_bytes`, over all its requests."""


class Lane:
    """Threads for one kind of request, behind a bounded queue. Only the event loop calls it."""

    def __init__(self, name: str, threads: int, max_pending: int, max_body_bytes: int) -> None:
        self._pool = ThreadPoolExecutor(threads, f"jlstream-{name}")
        self._max_pending = max_pending
        self._max_body_bytes = max_body_bytes
        self._held: dict[int, int] = {}
        """Body bytes, by the identity of each pending request."""
        self._held_bytes = 0

    @property
    def pending(self) -> int:
        """Requests being read, waiting or at work."""
        return len(self._held)

    async def run(self, request: Request, work: Callable[[bytes], Response]) -> Response:
        """Read the body, and do `work` with it off the event loop."""
        self._check_size(int(request.headers.get("content-length", 0)))
        with self._place(request):
            body = await self._read(request)
            return await asyncio.get_running_loop().run_in_executor(self._pool, work, body)

    def close(self) -> None:
        """Drop the work that waits, and let the rest finish."""
        self._pool.shutdown(cancel_futures=True)

    @contextmanager
    def _place(self, request: Request) -> Iterator[None]:
        if self.pending >= self._max_pending:
            raise Refusal(
                429, f"the server is busy with {self.pending} requests (server.max_pending)"
            )
        self._held[id(request)] = 0
        try:
            yield
        finally:
            self._held_bytes -= self._held.pop(id(request))

    async def _read(self, request: Request) -> bytes:
        chunks = []
        try:
            async with asyncio.timeout(BODY_SECONDS):
                async for chunk in request.stream():
                    chunks.append(chunk)
                    self._held[id(request)] += len(chunk)
                    self._held_bytes += len(chunk)
                    self._check_size(self._held[id(request)])
                    if self._held_bytes > HELD_BODIES * self._max_body_bytes:
                        raise Refusal(429, "the server is busy with other large requests")
        except (TimeoutError, ClientDisconnect):
            raise Refusal(408, f"the body did not arrive within {BODY_SECONDS:g} s") from None
        return b"".join(chunks)

    def _check_size(self, size: int) -> None:
        if size > self._max_body_bytes:
            raise Refusal(
                413,
                f"the body is above the limit of {self._max_body_bytes} bytes "
                "(server.max_body_bytes)",
            )
