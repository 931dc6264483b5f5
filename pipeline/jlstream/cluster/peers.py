"""Calls to other nodes: to allowed hosts alone, through no proxy, and following no redirect."""

import ssl
import threading
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection

import orjson

from jlstream.cluster.directory import Peer
from jlstream.cluster.options import Address, ClusterOptions
from jlstream.cluster.reads import Answer, Read
from jlstream.errors import OptionError
from jlstream.server.options import ServerOptions

READ_PATH = "/shards/read"

_CONNECT_SECONDS = 3.0


class Peers:
    """Asks nodes for their partitions, over connections that it keeps. Any thread may call."""

    def __init__(
        self, options: ClusterOptions, server: ServerOptions, own: Address, signature: str
    ) -> None:
        self._options = options
        self._own = own
        self._signature = signature
        self._tls = None if server.tls_cert is None else trusting(options)
        self._headers = {"content-type": "application/json"}
        if key := server.read_only_api_key or server.api_key:
            self._headers["api-key"] = key
        self._idle: defaultdict[Address, list[HTTPConnection]] = defaultdict(list)
        self._lock = threading.Lock()

    def ask(self, peer: Peer, partitions: Collection[int], read: Read) -> Answer:
        """Return the peer's answer. If it has none, the partitions are missing from it."""
        if peer.address is None:
            problem = "owns it, but is not a jlstream node; give it another consumer group"
        elif not self._options.allows(peer.address.host, self._own):
            problem = "was not asked: its host is not in cluster.allowed_hosts"
        else:
            asked = {"signature": self._signature, "partitions": list(partitions)}
            body = orjson.dumps(asked | read.to_json(), option=orjson.OPT_SERIALIZE_NUMPY)
            try:
                status, reply = self._post(peer.address, body)
            except (OSError, HTTPException, UnicodeError) as error:
                problem = f"does not answer ({str(error) or type(error).__name__:.200})"
            else:
                if status == 200 and (answer := _answer_in(reply, partitions)):
                    return answer
                problem = f"answers {status} ({_complaint_in(reply):.200})"
        return Answer(missing=dict.fromkeys(partitions, f"{peer} {problem}"))

    def close(self) -> None:
        """Hang up."""
        with self._lock:
            while self._idle:
                for connection in self._idle.popitem()[1]:
                    connection.close()

    def _post(self, address: Address, body: bytes) -> tuple[int, bytes]:
        with self._lock:
            kept = self._idle[address].pop() if self._idle[address] else None
        if kept is not None:
            with suppress(ConnectionError, ssl.SSLError):  # The other end may have hung up since.
                return self._exchange(address, kept, body)
        if self._tls is None:
            return self._exchange(address, HTTPConnection(*address, _CONNECT_SECONDS), body)
        secure = HTTPSConnection(*address, timeout=_CONNECT_SECONDS, context=self._tls)
        return self._exchange(address, secure, body)

    def _exchange(
        self, address: Address, connection: HTTPConnection, body: bytes
    ) -> tuple[int, bytes]:
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(self._options.session_timeout)
            connection.request("POST", READ_PATH, body, self._headers)
            response = connection.getresponse()
            reply = response.read()
        except BaseException:
            connection.close()
            raise
        with self._lock:
            self._idle[address].append(connection)
        return response.status, reply


def trusting(options: ClusterOptions) -> ssl.SSLContext:
    """Return a context that checks other nodes' certificates, and their names."""
    try:
        return ssl.create_default_context(cafile=options.ca_file)
    except OSError as error:
        raise OptionError(
            "cluster.ca_file",
            f"is {options.ca_file}, which does not load ({error.strerror}). Use a PEM file.",
        ) from None


def _answer_in(reply: bytes, partitions: Collection[int]) -> Answer | None:
    with suppress(ValueError, TypeError, LookupError):
        answer = Answer.from_json(orjson.loads(reply)["result"])
        if sorted([*answer.counts, *answer.missing]) == sorted(partitions):
            return answer
    return None


def _complaint_in(reply: bytes) -> str:
    with suppress(ValueError, TypeError, LookupError):
        return str(orjson.loads(reply)["status"]["error"])
    return "not as a jlstream node does"
