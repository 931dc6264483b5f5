"""What one server holds, and what a route is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from jlstream.server.backend import Backend, Shape
from jlstream.server.options import ServerOptions
from jlstream.server.replies import Refusal
from jlstream.server.traffic import Traffic
from jlstream.stream.meter import Meter


@dataclass
class Service:
    """The state behind the routes."""

    options: ServerOptions
    attached: Backend | None
    """None on a relay, and until the first batch has given a new store its input_dim."""
    meter: Meter | None
    write_refusal: str | None
    """Why writes are refused, or None if they are taken."""
    relay: bool
    traffic: Traffic = field(default_factory=Traffic)

    @property
    def backend(self) -> Backend:
        """The backend, or a refusal while there is none."""
        if self.attached is None:
            raise Refusal(503, "the store is not open yet; a new one waits for its first record")
        return self.attached

    @cached_property
    def shape(self) -> Shape:
        """The backend's shape."""
        return Shape.of(self.backend)


@dataclass(frozen=True)
class Call:
    """One request, decoded."""

    service: Service
    body: object
    path: Mapping[str, str]
