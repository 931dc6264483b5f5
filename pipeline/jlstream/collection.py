"""The Python API of a store: checks what a caller gives, and leaves the rest to the engine."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike

from jlstream.arrays import Matrix
from jlstream.batch import Action, Batch, Id, Payload
from jlstream.engine import Engine, PointColumns
from jlstream.errors import InputError
from jlstream.index.filters import parse_filter
from jlstream.monitor import Distortion
from jlstream.options import IndexOptions, Kind, Metric, ProjectionOptions, StoreOptions
from jlstream.pickling import public_in
from jlstream.projection import Projection
from jlstream.projection.threads import cores, on_all_cores
from jlstream.projection.validation import whole
from jlstream.validation import as_ids, as_number, as_payloads, as_vectors

_HITS_A_CALL = 256  # A few milliseconds of search: long beside a handover of the GIL.


@public_in("jlstream")
class Hit(NamedTuple):
    """A point found. `score` is the cosine similarity, Euclidean distance or dot product."""

    id: Id
    score: float
    payload: Payload | None

    @property
    def estimated(self) -> bool:
        """Whether the score is between projections, since the store keeps no originals."""
        return False


@public_in("jlstream")
class EstimatedHit(Hit):
    """A hit whose score is between projections."""

    __slots__ = ()

    @property
    def estimated(self) -> bool:
        return True


@public_in("jlstream")
class Collection:
    """A durable set of points, each an id, a vector and an optional payload.

    Any number of threads may use one collection. A store has one writer, and any number of
    read-only openings, which see each write as soon as it returns.
    """

    def __init__(self, engine: Engine) -> None:
        """Use `Collection.open`."""
        self._engine = engine
        self._hit_types = repeat(Hit if engine.keep_originals else EstimatedHit)

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        *,
        input_dim: int | None = None,
        metric: Metric | None = None,
        kind: Kind | None = None,
        dim: int | Literal["auto"] = "auto",
        seed: int | None = None,
        keep_originals: bool | None = None,
        target_recall: float | None = None,
        indexed_fields: Sequence[str] | None = None,
        ttl: float | None = None,
        max_points: int | None = None,
        read_only: bool = False,
    ) -> Self:
        """Open the store in the folder `path`, or make it if `input_dim` is given.

        An option left out has its stored value, or else its default.

        Args:
            input_dim: The length of the vectors.
            metric: cosine (the default), l2 or dot.
            kind, dim, seed: The map, as for `Projection`.
            keep_originals: False stores the projections alone, and scores become estimates.
            target_recall: The share of the true nearest to find. The default is 0.99.
            indexed_fields: Payload keys to keep ready for filters.
            ttl: Delete points this many seconds after their last write. Not stored.
            max_points: Delete the oldest points beyond this many. Not stored.
            read_only: Search beside a writer.
        """
        if isinstance(indexed_fields, str):
            indexed_fields = [indexed_fields]
        fields = None if indexed_fields is None else tuple(indexed_fields)
        if keep_originals not in (None, False, True):
            raise InputError(f"keep_originals is {keep_originals!r}. Use True or False.")
        engine = Engine.open(
            StoreOptions(
                Path(path),
                None if keep_originals is None else bool(keep_originals),
                as_number("ttl", ttl),
                None if max_points is None else whole("max_points", max_points),
            ),
            ProjectionOptions(
                kind,
                None if input_dim is None else whole("input_dim", input_dim),
                "auto" if dim == "auto" else whole("dim", dim),
                None if seed is None else whole("seed", seed, 0, (1 << 64) - 1),
            ),
            IndexOptions(metric, as_number("target_recall", target_recall), fields),
            read_only=read_only,
        )
        return cls(engine)

    @property
    def projection(self) -> Projection:
        """The store's map."""
        return self._engine.projection

    @property
    def metric(self) -> Metric:
        """What a score means."""
        return self._engine.metric

    def upsert(
        self,
        ids: Iterable[Id],
        vectors: ArrayLike,
        payloads: Iterable[Payload | None] | None = None,
    ) -> None:
        """Add or replace points, durably. A bad row raises ValueError, and nothing is written."""
        names = as_ids(ids, ordered=True)
        matrix = as_vectors("vectors", vectors, self.projection.input_dim, self.metric)
        if len(matrix) != len(names):
            raise InputError(f"there are {len(names)} ids for {len(matrix)} vectors")
        self._engine.write(Batch(names, matrix, as_payloads(payloads, len(names))))

    def delete(self, ids: Iterable[Id]) -> None:
        """Delete points, durably. An unknown id is no error."""
        names = as_ids(ids, ordered=False)
        vectors = np.empty((len(names), 0), np.float32)
        self._engine.write(Batch(names, vectors, actions=[Action.DELETE] * len(names)))

    def search(
        self, query: ArrayLike, k: int = 10, where: Mapping[str, Any] | None = None
    ) -> list[Hit]:
        """Return the k points nearest to `query` that pass the filter `where`, best first."""
        if not (isinstance(query, np.ndarray) and query.dtype == np.float32 and query.ndim == 1):
            queries = as_vectors("query", query, self.projection.input_dim, self.metric, one=True)
            query = queries[0]
        count = k if type(k) is int and 0 < k < 1 << 63 else whole("k", k)
        parsed = None if where is None else parse_filter(where)
        return self._hits(self._engine.nearest(self._engine.as_queries(query), count, parsed))

    def search_many(
        self, queries: ArrayLike, k: int = 10, where: Mapping[str, Any] | None = None
    ) -> list[list[Hit]]:
        """Return what `search` does for each row of `queries`. It uses all cores."""
        matrix = as_vectors("queries", queries, self.projection.input_dim, self.metric)
        count, parsed = whole("k", k), None if where is None else parse_filter(where)
        if len(matrix) and not self._engine.keep_originals:
            matrix = self.projection(matrix)

        def search_some(some: Matrix) -> list[list[Hit]]:
            hits = self._hits(self._engine.nearest(some, count, parsed))
            each = len(hits) // len(some)
            return [hits[at * each : (at + 1) * each] for at in range(len(some))]

        step = max(1, min(_HITS_A_CALL // count, len(matrix) // cores()))
        parts = [matrix[start : start + step] for start in range(0, len(matrix), step)]
        return [hits for part in on_all_cores(search_some, parts) for hits in part]

    def __len__(self) -> int:
        return len(self._engine)

    def distortion(self) -> Distortion:
        """Return how much the map distorts the distances of sampled pairs of live points."""
        return self._engine.distortion()

    def settle(self) -> None:
        """Wait for pending splits, and for the compacting and caching that follow writes.

        It is never needed for safety.
        """
        self._engine.settle()

    def close(self) -> None:
        """Free the store for another writer."""
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"<Collection {self._engine.path}, {self.metric}, {self.projection.input_dim} values>"
        )

    def _hits(self, found: PointColumns) -> list[Hit]:
        ids, scores, texts, _ = found
        payloads: Iterable[Payload | None] = repeat(None)
        if any(texts):
            payloads = [orjson.loads(text) if text else None for text in texts]
        return list(map(tuple.__new__, self._hit_types, zip(ids, scores, payloads)))  # noqa: B905
