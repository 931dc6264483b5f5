"""What the routes need of whatever holds the points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from jlstream.arrays import Vector
from jlstream.batch import Batch, Id
from jlstream.index.filters import Filter
from jlstream.options import Metric


class BackendPoint(Protocol):
    """A stored point as a read returns it."""

    @property
    def id(self) -> Id: ...
    @property
    def score(self) -> float: ...
    @property
    def payload(self) -> bytes | None: ...
    @property
    def vector(self) -> Vector | None: ...


class CollectionBackend(Protocol):
    """Holds one collection. Its methods block, and are called from many threads.

    An InputError is answered with 400, an HttpError with its own status, and any other
    JlstreamError with 503. All calls for one request come from one thread.
    """

    def search(
        self,
        query: Vector,
        k: int,
        where: Filter | None = None,
        *,
        exact: bool = False,
        with_vectors: bool = False,
        projected: bool = False,
    ) -> Sequence[BackendPoint]: ...

    def retrieve(
        self, ids: Sequence[Id], *, with_vectors: bool = False
    ) -> Sequence[BackendPoint]: ...

    def scroll(
        self,
        start: Id | None,
        limit: int,
        where: Filter | None = None,
        *,
        with_vectors: bool = False,
    ) -> Sequence[BackendPoint]: ...

    def count(self, where: Filter | None) -> int: ...

    def write(self, batch: Batch) -> object: ...

    def delete_where(self, where: Filter) -> int: ...

    def status(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class CollectionShape:
    """What never changes about a collection while it is served."""

    input_dim: int
    metric: Metric
    keep_originals: bool
    vector_name: str = ""
    qdrant_rules: bool = False
    """It was created over HTTP. Its ids are UUIDs or unsigned, and it takes zero vectors."""

    @classmethod
    def of(cls, backend: CollectionBackend) -> "CollectionShape":
        """Read the shape from the backend's status."""
        status = backend.status()
        return cls(status["input_dim"], status["metric"], status["keep_originals"])
