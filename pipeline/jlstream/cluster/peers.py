"""Ask other nodes for their partitions: those on allowed hosts, and no others."""

import ssl
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import orjson

from jlstream.cluster.directory import Peer
from jlstream.cluster.line import FAULTS, Line
from jlstream.cluster.options import Address, ClusterOptions
from jlstream.cluster.reads import Answer, Read
from jlstream.errors import OptionError
from jlstream.server.options import ServerOptions

READ_PATH = "/shards/read"

_MOST_CALLS = 1024
_PATIENCE_SECONDS = 1.0


class Peers:
    """Any thread may call. A node that gives no answer has its partitions among the missing."""

    def __init__(
        self, options: ClusterOptions, server: ServerOptions, own: Address, signature: str
    ) -> None:
        self._options = options
        self._own = own
        self._signature = signature
        self._tls = None if server.tls_cert is None else _trusting(options)
        self._headers = {"content-type": "application/json"}
        if key := server.read_only_api_key or server.api_key:
            self._headers["api-key"] = key
        self._lines: dict[Address, Line] = {}
        """Only allowed hosts get one."""
        self._calls = ThreadPoolExecutor(_MOST_CALLS, "jlstream-peer")

    def ask(self, asked: Mapping[Peer, Collection[int]], read: Read) -> Callable[[], list[Answer]]:
        """Ask all at once, and return a function that waits for their answers."""
        calls = {
            self._calls.submit(self._ask_one, peer, partitions, read): peer.address
            for peer, partitions in asked.items()
        }

        def answers() -> list[Answer]:
            while slow := wait(calls, _PATIENCE_SECONDS).not_done:
                for address in map(calls.get, slow):
                    if address in self._lines:
                        self._lines[address].check()
            return [call.result() for call in calls]

        return answers

    def close(self) -> None:
        """Hang up."""
        self._calls.shutdown(wait=False)
        for line in list(self._lines.values()):
            line.hang_up()

    def _ask_one(self, peer: Peer, partitions: Collection[int], read: Read) -> Answer:
        if peer.address is None:
            problem = "owns it, but is not a jlstream node; give it another consumer group"
        elif (line := self._line(peer.address)) is None:
            problem = "was not asked: its host is not in cluster.allowed_hosts"
        else:
            asked = {"signature": self._signature, "partitions": list(partitions)}
            body = orjson.dumps(asked | read.to_json(), option=orjson.OPT_SERIALIZE_NUMPY)
            try:
                status, reply = line.post(READ_PATH, body, self._headers)
            except FAULTS as error:
                problem = f"does not answer ({str(error) or type(error).__name__:.200})"
            else:
                if status == 200 and (answer := _answer_in(reply, partitions)):
                    return answer
                problem = f"answers {status} ({_complaint_in(reply):.200})"
        return Answer(missing=dict.fromkeys(partitions, f"{peer} {problem}"))

    def _line(self, address: Address) -> Line | None:
        if address not in self._lines and self._options.allows(address.host, self._own):
            self._lines.setdefault(address, Line(address, self._tls))
        return self._lines.get(address)


def _trusting(options: ClusterOptions) -> ssl.SSLContext:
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
