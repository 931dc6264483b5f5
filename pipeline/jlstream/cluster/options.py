"""The `cluster:` section of a config, and the addresses of nodes."""

import ipaddress
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jlstream.errors import OptionError

_NAME = r"[a-z0-9_-]+(?:\.[a-z0-9_-]+)*"
_ADDRESS = re.compile(rf"(?:\[([0-9a-f:.]+)\]|({_NAME}))(?::([0-9]{{1,5}}))?")


class NodeAddress(NamedTuple):
    """Where a node listens. It has no scheme, so no member can talk another out of TLS."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, port: int = 0) -> "NodeAddress | None":
        """Read `host:port`, or `host` beside a default `port`. Return None for anything else."""
        match = _ADDRESS.fullmatch(text.lower()) if len(text) <= 260 else None
        if match is None or not 0 < (port := int(match[3] or port)) < 1 << 16:
            return None
        return cls(match[1] or match[2], port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """This node's place in a group, and whom it may call."""

    group: str
    node: str
    """Unique in the group, and the same after a restart."""
    address: str | None = None
    """Where other nodes reach this one, if not at the server's host and port."""
    allowed_hosts: tuple[str, ...] = ()
    """Names, `*.domain`, addresses and networks. If empty, the node's own host."""
    ca_file: Path | None = None
    session_timeout: float = 45.0
    """Seconds that a node may be silent before its partitions move."""

    def __post_init__(self) -> None:
        if not self.group:
            raise OptionError("cluster.group", "is empty. Name the consumer group of the nodes.")
        if not re.fullmatch(r"\w[\w.-]{0,248}", self.node, re.ASCII):
            raise OptionError(
                "cluster.node", f"is {self.node!r}. Use letters, digits, `.`, `_` and `-`."
            )
        if not 1 <= self.session_timeout <= 300:
            raise OptionError(
                "cluster.session_timeout", f"is {self.session_timeout:g}. Use 1 to 300 seconds."
            )
        for entry in self.allowed_hosts:
            if not (_network(entry) or re.fullmatch(rf"(\*\.)?{_NAME}", entry.lower())):
                raise OptionError(
                    "cluster.allowed_hosts",
                    f"has {entry!r}. Use names, `*.domain`, addresses or networks such as "
                    "10.0.0.0/24, without scheme or port.",
                )

    def own_address(self, host: str, port: int) -> NodeAddress:
        """Return the address to advertise for a server that listens on `host` and `port`."""
        own: NodeAddress | None = NodeAddress(host.lower(), port)
        if self.address is not None:
            own = NodeAddress.parse(self.address, port)
        if own is None:
            raise OptionError(
                "cluster.address", f"is {self.address!r}. Use host or host:port, without a scheme."
            )
        if own.host in ("0.0.0.0", "::"):
            raise OptionError(
                "cluster.address",
                f"must name the host at which other nodes reach this one, which {own.host} is not.",
            )
        if not self.allows(own.host, own):
            raise OptionError(
                "cluster.allowed_hosts",
                f"leaves out this node's own host, {own.host}. List the hosts of all the nodes.",
            )
        return own

    def allows(self, host: str, own: NodeAddress) -> bool:
        """Say whether the node at `own` may call `host`. Names are compared, never resolved."""
        return any(_covers(entry.lower(), host) for entry in self.allowed_hosts or (own.host,))


def _network(text: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    try:
        return ipaddress.ip_network(text)
    except ValueError:
        return None


def _covers(entry: str, host: str) -> bool:
    if network := _network(entry):
        single = _network(host)
        return single is not None and single.network_address in network
    return host.endswith(entry[1:]) if entry.startswith("*.") else host == entry
