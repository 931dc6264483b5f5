"""One collection as it is served, and what a route is given."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from jlstream.server.backend import CollectionBackend, CollectionShape
from jlstream.server.http.responses import HttpError
from jlstream.server.options import ServerOptions
from jlstream.server.traffic import QueryTimes
from jlstream.sources.meter import SourceMeter

FED_BY_SOURCE = (
    "this store is fed from its source, so it refuses HTTP writes: a replay or another replica "
    "would not have them. Send the records to the source (for Kafka, produce them to the topic)"
)


def fed_by_kafka(positions: Iterable[str]) -> bool:
    """A store that Kafka has fed stays a copy of its topic, also while no source is configured."""
    return any(key.startswith("kafka:") for key in positions)


@dataclass(eq=False)
class CollectionService:
    """The state behind a collection's routes. Any thread reads it."""

    options: ServerOptions
    name: str
    attached: CollectionBackend | None
    """None on a relay, and until the first batch has given a new store its input_dim."""
    meter: SourceMeter | None
    write_refusal: str | None
    """Why writes are refused, or None if they are taken."""
    relay: bool = False
    path: Path | None = None
    """Where the configured store is, or will be."""
    queries: QueryTimes = field(default_factory=QueryTimes)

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

    def status(self) -> Mapping[str, Any]:
        """Return the backend's status. It needs no `enter`."""
        return self.backend.status()

    def enter(self) -> bool:
        """Begin a request, which `leave` ends. Return False if the collection is gone."""
        return True

    def leave(self) -> None:
        """End a request."""


@dataclass(frozen=True)
class ApiCall:
    """One request to a collection, decoded."""

    service: CollectionService
    body: object
    path: Mapping[str, str]
