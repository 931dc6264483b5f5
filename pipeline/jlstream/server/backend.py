"""What the routes need of whatever holds the points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

from jlstream.arrays import Vector
from jlstream.batch import Id
from jlstream.engine.edits import Edit
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.options import Metric
from jlstream.store.settings import StoreSettings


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

    def ordered(
        self, order: OrderBy, limit: int, where: Filter | None = None, *, with_vectors: bool = False
    ) -> Sequence[BackendPoint]:
        """Each point has its value for a score."""

    def count(self, where: Filter | None) -> int: ...

    @property
    def read_only(self) -> bool:
        """Whether `edit` and `amend` are sure to fail."""

    def edit(self, edits: Sequence[Edit]) -> None: ...

    def amend(self, change: Callable[[StoreSettings], StoreSettings]) -> None: ...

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
        return cls(*(status[one.name] for one in fields(cls)))
