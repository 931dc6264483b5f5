"""Who may call: keys or, without one, the Host and Origin of the request."""

import hmac
import ipaddress
import re
from collections.abc import Iterable
from functools import lru_cache
from hashlib import sha256

from jlstream.server.http.responses import HttpError
from jlstream.server.options import ServerOptions, is_loopback

OPEN_PATHS = frozenset({"/healthz", "/readyz"})

_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::([0-9]*))?", re.ASCII)


class AccessControl:
    """Admits or refuses a request by its headers, before any of its body is read."""

    def __init__(self, options: ServerOptions) -> None:
        self._options = options
        self._keys = [
            (sha256(key.encode()).digest(), writes)
            for key, writes in ((options.api_key, True), (options.read_only_api_key, False))
            if key is not None
        ]
        self._listed = {name.lower().rstrip(".") for name in options.allowed_hosts}
        self._is_own = lru_cache(maxsize=64)(self._judge_host)

    def admit(self, path: str, headers: Iterable[tuple[bytes, bytes]]) -> bool:
        """Return whether the caller may write, or raise an HttpError if it may do nothing."""
        given = dict(headers)
        if not self._keys:
            self._check_site(given.get(b"host"), given.get(b"origin"))
            return True
        if path in OPEN_PATHS:
            return False
        key = given.get(b"api-key")
        if key is None:
            scheme, _, token = given.get(b"authorization", b"").partition(b" ")
            key = token.strip() if scheme.lower() == b"bearer" else None
        if key is None:
            raise HttpError(401, "a key is needed, in an `api-key` header or as a bearer token")
        # Digests have one length, so the time taken does not tell a key's length either.
        digest = sha256(key).digest()
        rights = [writes for known, writes in self._keys if hmac.compare_digest(digest, known)]
        if not rights:
            raise HttpError(401, "the key is wrong")
        return rights[0]

    def _check_site(self, host: bytes | None, origin: bytes | None) -> None:
        """Keep out web pages: by Host those that rebind their name, by Origin all the others."""
        if host is not None and not self._is_own(host):
            raise HttpError(
                403,
                f"the Host {host.decode('latin-1')!r:.80} is foreign; "
                "list it in server.allowed_hosts, or set server.api_key",
            )
        if origin is not None and not self._is_same_site(origin, host or b""):
            raise HttpError(403, f"the Origin {origin.decode('latin-1')!r:.80} is foreign")

    def _judge_host(self, host: bytes) -> bool:
        name, _ = _split(host)
        if is_loopback(name) or name in self._listed or name == self._options.host.lower():
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return not is_loopback(self._options.host)  # An address cannot be rebound.

    def _is_same_site(self, origin: bytes, host: bytes) -> bool:
        scheme, _, authority = origin.partition(b"://")
        (name, port), (own_name, own_port) = _split(authority), _split(host)
        if scheme not in (b"http", b"https") or not name:
            return False
        same_name = name == own_name or (is_loopback(name) and is_loopback(own_name))
        return name in self._listed or (same_name and port == own_port)


def _split(authority: bytes) -> tuple[str, str]:
    """Return the name and the port, both empty if `authority` is malformed."""
    if parts := _AUTHORITY.fullmatch(authority.decode("latin-1").lower()):
        return (parts[1] or parts[2]).rstrip("."), parts[3] or ""
    return "", ""
