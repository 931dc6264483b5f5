"""Limits on what a slow client holds, which uvicorn's httptools protocol leaves unbounded."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from jlstream.server.http.budget import Transfer, TransferBudget

MAX_HEAD_BYTES = 64 << 10
HEAD_SECONDS = 30.0
MAX_PIPELINED = 32  # A choice: common clients send no request ahead of its turn.
HELD_REPLY_BYTES = 128 << 20  # As much as a pool holds of bodies, by default.
STALL_SECONDS = 60.0  # As long as a body may take.

_PIECE_BYTES = 64 << 10  # The size of the buffer at which a transport makes its writer wait.
_HTTP_2_PREFACE = b"PRI * HTTP/2.0\r\n"

_replies: "WeakKeyDictionary[object, TransferBudget]" = WeakKeyDictionary()
"""For each running server."""


class ClientLimitingProtocol(HttpToolsProtocol):
    """Closes a connection whose head is too long or slow, or whose replies are left unread.

    When connections run out, the one that has kept the server waiting longest makes room.
    """

    _in_head = False
    _head_bytes = 0
    _head_timer: asyncio.TimerHandle | None = None
    waiting_since = 0.0
    _sending = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.app = partial(self._serve, self.app)
        self._await_head()
        self.waiting_since = self.loop.time()
        if len(self.connections) < (self.limit_concurrency or 0) or self._made_room():
            self.limit_concurrency = None  # It is admitted, for all its requests.

    def connection_lost(self, exc: Exception | None) -> None:
        self._end_head()
        super().connection_lost(exc)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._in_head = True

    def on_headers_complete(self) -> None:
        self._end_head()
        self.waiting_since = self.loop.time()
        if len(self.pipeline) >= MAX_PIPELINED:
            self.transport.abort()
            raise OverflowError  # The parser stops, and takes it for a bad request.
        super().on_headers_complete()

    def send_400_response(self, msg: str) -> None:
        if not self.transport.is_closing():
            super().send_400_response(msg)

    def data_received(self, data: bytes) -> None:
        if self._head_timer and not self._head_bytes and data.startswith(_HTTP_2_PREFACE):
            self.send_400_response("gRPC and HTTP/2 are not supported. Use the REST API.")
            return
        super().data_received(data)
        if self._in_head:  # Most heads come whole, and need no timer.
            self._await_head()
        if self._head_timer is not None and not self.transport.is_closing():
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                self.send_400_response(f"The headers are above {MAX_HEAD_BYTES} bytes.")

    async def _serve(self, app: Any, scope: Any, receive: Any, send: Any) -> None:
        await app(scope, receive, partial(self._send, send))

    async def _send(self, send: Any, message: dict[str, Any]) -> None:
        if self.transport.is_closing():
            await self._abort()
        elif len(message.get("body", b"")) <= _PIECE_BYTES and not self.flow.write_paused:
            await send(message)
        elif not await self._send_in_pieces(send, message):
            await self._abort()

    async def _send_in_pieces(self, send: Any, message: dict[str, Any]) -> bool:
        """Return whether all was sent. Meanwhile it is counted, and may be dropped."""
        body = message.get("body", b"")
        if self.server_state not in _replies:
            _replies[self.server_state] = TransferBudget(HELD_REPLY_BYTES)
        budget, transfer = _replies[self.server_state], Transfer(asyncio.timeout(STALL_SECONDS))
        self._sending = True
        try:
            with suppress(TimeoutError):
                async with transfer.timeout:
                    budget.hold(transfer, len(body))
                    for start in range(0, len(body) or 1, _PIECE_BYTES):
                        await self.flow.drain()
                        if transfer.dropped or self.transport.is_closing():
                            break
                        transfer.timeout.reschedule(self.loop.time() + STALL_SECONDS)
                        stop = start + _PIECE_BYTES
                        more = stop < len(body) or message.get("more_body", False)
                        await send(message | {"body": body[start:stop], "more_body": more})
                    else:
                        return True
        finally:
            self._sending = False
            budget.release(transfer)
        return False

    async def _abort(self) -> None:
        """Return once uvicorn knows, so that it does not blame the application."""
        self.transport.abort()
        while self.parser is not None:
            await asyncio.sleep(0.001)

    def _made_room(self) -> bool:
        others = (one for one in self.connections if isinstance(one, ClientLimitingProtocol))
        waiting = [one for one in others if one is not self and one.waits_for_client]
        if waiting:
            loser = min(waiting, key=lambda one: one.waiting_since)
            self.connections.discard(loser)
            loser.transport.abort()
        return bool(waiting)

    @property
    def waits_for_client(self) -> bool:
        """Whether the next move is the client's: to send a request or its body, or to read."""
        cycle = self.cycle
        return cycle is None or cycle.response_complete or cycle.more_body or self._sending

    def _await_head(self) -> None:
        if self._head_timer is None:
            self._head_bytes = 0
            self._head_timer = self.loop.call_later(HEAD_SECONDS, self.transport.close)

    def _end_head(self) -> None:
        self._in_head = False
        if self._head_timer is not None:
            self._head_timer.cancel()
            self._head_timer = None
