"""What one server holds, and what a route is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from jlstream.server.backend import CollectionBackend, CollectionShape
from jlstream.server.http.responses import HttpError
from jlstream.server.options import ServerOptions
from jlstream.server.traffic import TrafficStats
from jlstream.sources.meter import SourceMeter


@dataclass
class CollectionService:
    """The state behind the routes. Any thread reads it; `attached` is set at most once."""

    options: ServerOptions
    attached: CollectionBackend | None
    """None on a relay, and until the first batch has given a new store its input_dim."""
    meter: SourceMeter | None
    write_refusal: str | None
    """Why writes are refused, or None if they are taken."""
    relay: bool
    traffic: TrafficStats = field(default_factory=TrafficStats)

    @property
    def backend(self) -> CollectionBackend:
        """The backend, or a refusal while there is none."""
        if self.attached is None:
            raise HttpError(503, "the store is not open yet; a new one waits for its first record")
        return self.attached

    @cached_property
    def shape(self) -> CollectionShape:
        """The backend's shape."""
        return CollectionShape.of(self.backend)


@dataclass(frozen=True)
class ApiCall:
    """One request, decoded."""

    service: CollectionService
    body: object
    path: Mapping[str, str]
