"""Ask other nodes for their partitions: those on allowed hosts, and no others."""

import ssl
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import orjson

from jlstream.cluster.options import ClusterOptions, NodeAddress
from jlstream.cluster.peers.directory import Peer
from jlstream.cluster.peers.pool import FAULTS, PeerConnectionPool
from jlstream.cluster.shards.reads import ShardAnswer, ShardRead
from jlstream.errors import OptionError
from jlstream.server.options import ServerOptions

READ_PATH = "/shards/read"

_MOST_CALLS = 1024
"""Threads are made on demand. 32 requests at work, the most, can each ask 32 nodes at once."""
_PATIENCE_SECONDS = 1.0
"""A call that takes longer starts a health check of its node, and goes on waiting."""


class PeerClient:
    """Any thread may call. A node that gives no answer has its partitions among the missing.

    Each call to a node runs on a thread of the pool `jlstream-peer`.
    """

    def __init__(
        self, options: ClusterOptions, server: ServerOptions, own: NodeAddress, signature: str
    ) -> None:
        self._options = options
        self._own = own
        self._signature = signature
        self._tls = None if server.tls_cert is None else _trusting(options)
        self._headers = {"content-type": "application/json"}
        if key := server.read_only_api_key or server.api_key:
            self._headers["api-key"] = key
        self._pools: dict[NodeAddress, PeerConnectionPool] = {}
        """Only allowed hosts get one."""
        self._calls = ThreadPoolExecutor(_MOST_CALLS, "jlstream-peer")

    def ask(
        self, asked: Mapping[Peer, Collection[int]], read: ShardRead
    ) -> Callable[[], list[ShardAnswer]]:
        """Ask all at once, and return a function that waits for their answers."""
        calls = {
            self._calls.submit(self._ask_one, peer, partitions, read): peer.address
            for peer, partitions in asked.items()
        }

        def answers() -> list[ShardAnswer]:
            while slow := wait(calls, _PATIENCE_SECONDS).not_done:
                for address in map(calls.get, slow):
                    if address in self._pools:
                        self._pools[address].check()
            return [call.result() for call in calls]

        return answers

    def close(self) -> None:
        """Hang up."""
        self._calls.shutdown(wait=False)
        for pool in list(self._pools.values()):
            pool.hang_up()

    def _ask_one(self, peer: Peer, partitions: Collection[int], read: ShardRead) -> ShardAnswer:
        if peer.address is None:
            problem = "owns it, but is not a jlstream node; give it another consumer group"
        elif (pool := self._pool(peer.address)) is None:
            problem = "was not asked: its host is not in cluster.allowed_hosts"
        else:
            asked = {"signature": self._signature, "partitions": list(partitions)}
            body = orjson.dumps(asked | read.to_json(), option=orjson.OPT_SERIALIZE_NUMPY)
            try:
                status, reply = pool.post(READ_PATH, body, self._headers)
            except FAULTS as error:
                problem = f"does not answer ({str(error) or type(error).__name__:.200})"
            else:
                if status == 200 and (answer := _answer_in(reply, partitions)):
                    return answer
                problem = f"answers {status} ({_complaint_in(reply):.200})"
        return ShardAnswer(missing=dict.fromkeys(partitions, f"{peer} {problem}"))

    def _pool(self, address: NodeAddress) -> PeerConnectionPool | None:
        if address not in self._pools and self._options.allows(address.host, self._own):
            self._pools.setdefault(address, PeerConnectionPool(address, self._tls))
        return self._pools.get(address)


def _trusting(options: ClusterOptions) -> ssl.SSLContext:
    """Return a context that checks other nodes' certificates, and their names."""
    try:
        return ssl.create_default_context(cafile=options.ca_file)
    except OSError as error:
        raise OptionError(
            "cluster.ca_file",
            f"is {options.ca_file}, which does not load ({error.strerror}). Use a PEM file.",
        ) from None


def _answer_in(reply: bytes, partitions: Collection[int]) -> ShardAnswer | None:
    with suppress(ValueError, TypeError, LookupError):
        answer = ShardAnswer.from_json(orjson.loads(reply)["result"])
        if sorted([*answer.counts, *answer.missing]) == sorted(partitions):
            return answer
    return None


def _complaint_in(reply: bytes) -> str:
    with suppress(ValueError, TypeError, LookupError):
        return str(orjson.loads(reply)["status"]["error"])
    return "not as a jlstream node does"
