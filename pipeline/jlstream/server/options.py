"""The `server:` section of a config."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path

from jlstream.errors import OptionError
from jlstream.options import check_positive


@dataclass(frozen=True)
class ServerOptions:
    """Where the server listens, who may call it, and how much a call may ask."""

    host: str = "127.0.0.1"
    port: int = 6333
    """0 takes any free port."""
    collection: str = "embeddings"
    api_key: str | None = field(default=None, repr=False)
    read_only_api_key: str | None = field(default=None, repr=False)
    allow_unauthenticated: bool = False
    """Listen beyond this machine without a key."""
    allowed_hosts: tuple[str, ...] = ()
    """Host names by which a server without a key may be called, besides localhost."""
    tls_cert: Path | None = None
    tls_key: Path | None = None
    ready_max_lag: int = 10_000
    """/readyz fails while more records than this wait in the source."""
    max_body_bytes: int = 32 << 20
    max_batch_points: int = 10_000
    max_batch_queries: int = 256
    max_k: int = 10_000
    """The most hits of a request: offset + limit, summed over a batch."""
    max_pending: int = 128
    """Requests at work or waiting. One more gets 429."""
    data_dir: Path | None = None
    """A folder for the collections that clients create."""
    max_collections: int = 1000

    def __post_init__(self) -> None:
        if not self.host:
            raise OptionError("server.host", "is empty. Use an address, such as 127.0.0.1.")
        if not 0 <= self.port < 1 << 16:
            raise OptionError("server.port", f"is {self.port}. Use 0 to 65535.")
        if not re.fullmatch(r"\w[\w.-]{0,254}", self.collection):
            raise OptionError(
                "server.collection",
                f"is {self.collection!r}. Use letters, digits, `_`, `-` and `.`.",
            )
        if self.ready_max_lag < 0:
            raise OptionError("server.ready_max_lag", f"is {self.ready_max_lag}. Use 0 or more.")
        for name in ("body_bytes", "batch_points", "batch_queries", "k", "pending", "collections"):
            check_positive(f"server.max_{name}", getattr(self, f"max_{name}"))
        if (self.tls_cert is None) != (self.tls_key is None):
            given, missing = ("cert", "key") if self.tls_key is None else ("key", "cert")
            raise OptionError(f"server.tls_{given}", f"needs server.tls_{missing} too.")
        self._check_access()

    def _check_access(self) -> None:
        for name in ("api_key", "read_only_api_key"):
            key = getattr(self, name)
            if key is not None and not re.fullmatch(r"[!-~]+", key):
                raise OptionError(
                    f"server.{name}",
                    "is empty or cannot go in a header. Use printable ASCII without spaces.",
                )
        if self.api_key is not None and self.api_key == self.read_only_api_key:
            raise OptionError("server.read_only_api_key", "equals server.api_key. Use another key.")
        for name in self.allowed_hosts:
            if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
                raise OptionError(
                    "server.allowed_hosts", f"has {name!r}. Use bare names, without scheme or port."
                )
        if not (is_loopback(self.host) or self.has_key or self.allow_unauthenticated):
            raise OptionError(
                "server.host",
                f"is {self.host}, which other machines can reach. Set server.api_key, "
                "or `allow_unauthenticated: true` if the network is trusted.",
            )

    @property
    def has_key(self) -> bool:
        """Whether callers must show a key."""
        return self.api_key is not None or self.read_only_api_key is not None


def is_loopback(host: str) -> bool:
    """Say whether `host` is this machine whatever DNS answers."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
