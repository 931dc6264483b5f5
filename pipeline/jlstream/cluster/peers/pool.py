"""The connections to one other node. They use no proxy, and follow no redirect."""

import socket
import ssl
import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection

from jlstream.cluster.options import NodeAddress

FAULTS = (OSError, HTTPException, UnicodeError)
"""What a call may raise. The last is for a name that DNS cannot spell."""

SILENCE_SECONDS = 3.0
"""For a connection or a health check. The event loop answers those, however busy the reads are."""
_LONGEST_READ_SECONDS = 300.0


# Not urllib3. Version 2.8.1 took 360 µs of CPU for a call on loopback where this takes 240, and
# 25 ms to import. Closing its pool leaves a call to a dead node waiting, so the tracking of sockets
# and the health check would stay.
class PeerConnectionPool:
    """Tells a slow node from a dead one by its health check. Any thread may call.

    A dead machine closes no connection. Calls to it would wait, and use up the server's threads.

    The lock guards the idle connections, the sockets in use, and the start of a health check, which
    has a thread of its own.
    """

    def __init__(self, address: NodeAddress, tls: ssl.SSLContext | None) -> None:
        self._address = address
        self._tls = tls
        self._idle: list[HTTPConnection] = []
        self._busy: set[socket.socket] = set()
        self._silent = False
        self._checking = False
        self._lock = threading.Lock()

    def post(self, path: str, body: bytes, headers: Mapping[str, str]) -> tuple[int, bytes]:
        """Return the status and body of the reply. While the node is silent, fail at once."""
        with self._lock:
            kept = self._idle.pop() if self._idle else None
        if kept is not None:
            with suppress(ConnectionError, ssl.SSLError):  # The other end may have hung up since.
                return self._exchange(kept, path, body, headers)
        if self._silent:
            self.check()
            raise TimeoutError("its health check timed out")
        return self._exchange(self._connection(), path, body, headers)

    def check(self) -> None:
        """Start a health check, unless one is under way. If it times out, all calls fail."""
        with self._lock:
            if not self._checking:
                self._checking = True
                threading.Thread(target=self._probe, name="jlstream-probe", daemon=True).start()

    def hang_up(self) -> None:
        """Close every connection, failing the calls that wait on one."""
        with self._lock:
            while self._idle:
                self._idle.pop().close()
            for busy in self._busy:
                with suppress(OSError):  # Beneath TLS, whose state is the calling thread's.
                    socket.socket.shutdown(busy, socket.SHUT_RDWR)

    def _probe(self) -> None:
        silent = False
        try:
            with closing(self._connection()) as connection:
                connection.request("GET", "/healthz")
                connection.getresponse().close()
        except FAULTS as error:
            silent = isinstance(error, TimeoutError)  # Any other fault fails a call quickly too.
        self._silent = silent
        if silent:
            self.hang_up()
        self._checking = False

    def _connection(self) -> HTTPConnection:
        if self._tls is None:
            return HTTPConnection(*self._address, timeout=SILENCE_SECONDS)
        return HTTPSConnection(*self._address, timeout=SILENCE_SECONDS, context=self._tls)

    def _exchange(
        self, connection: HTTPConnection, path: str, body: bytes, headers: Mapping[str, str]
    ) -> tuple[int, bytes]:
        busy = None
        try:
            if connection.sock is None:
                connection.connect()
            busy = connection.sock
            busy.settimeout(_LONGEST_READ_SECONDS)
            with self._lock:
                self._busy.add(busy)
            connection.request("POST", path, body, headers)
            response = connection.getresponse()
            reply = response.read()
        except BaseException:
            with self._lock:
                self._busy.discard(busy)
            connection.close()
            raise
        with self._lock:
            self._busy.discard(busy)
            self._idle.append(connection)
        return response.status, reply
