"""The Python API of a store: checks what a caller gives, and leaves the rest to the engine."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import ArrayLike

from jlstream.arrays import Matrix, Vector
from jlstream.batch import Action, Batch, Id, Payload, encode_payload
from jlstream.engine import Engine, Found, PointColumns
from jlstream.engine.edits import PayloadEdit
from jlstream.engine.payload_changes import merged
from jlstream.engine.point_reader import within_threshold
from jlstream.errors import InputError
from jlstream.index.filters import Filter, parse_filter
from jlstream.monitor import Distortion
from jlstream.monitor.recall import Recall
from jlstream.options import IndexOptions, Kind, Metric, ProjectionOptions, StoreOptions
from jlstream.pickling import public_in
from jlstream.projection import Projection
from jlstream.projection.threads import cores, on_all_cores
from jlstream.projection.validation import whole
from jlstream.validation import as_ids, as_number, as_payloads, as_vectors

_HITS_A_CALL = 256  # A few milliseconds of search: long beside a handover of the GIL.
_POINTS_A_PAGE, _VALUES_A_PAGE = 1024, 1 << 22  # A scroll holds 16 MB of vectors at most.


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
class Point(NamedTuple):
    """A stored point. `vector` is None if the store keeps no originals."""

    id: Id
    vector: Vector | None
    payload: Payload | None


@public_in("jlstream")
class Collection:
    """A durable set of points, each an id, a vector and an optional payload.

    Any number of threads may use one collection. A store has one writer, and any number of
    read-only openings, which see each write as soon as it returns.
    """

    def __init__(self, engine: Engine | None = None, *_: object, **options: object) -> None:
        """Use `Collection.open`."""
        if not isinstance(engine, Engine):
            raise TypeError("A collection is opened, or made, by Collection.open(path, ...).")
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

    def set_payload(self, ids: Iterable[Id], payload: Payload) -> None:
        """Merge `payload` into those of the points, durably. A value of None removes its key.

        An unknown id raises ValueError, and nothing is written.
        """
        values = orjson.loads(encode_payload(payload) or b"null")
        if values is None:
            raise InputError("the payload is None, expected a dictionary")
        self._engine.edit([PayloadEdit(as_ids(ids, ordered=False), partial(merged, values=values))])

    def get(self, ids: Iterable[Id]) -> list[Point]:
        """Return the points of `ids`, in that order. Unknown ids are left out."""
        names = as_ids(ids, ordered=False)
        found = self._engine.retrieve(names, with_vectors=self._engine.keep_originals)
        stored = {str(point.id): point for point in found}
        return [_point(stored[name]) for name in map(str, names) if name in stored]

    def count(self, where: Mapping[str, Any] | None = None) -> int:
        """Return how many points pass the filter `where`."""
        return self._engine.count(_parsed(where))

    def scroll(self, where: Mapping[str, Any] | None = None) -> Iterator[Point]:
        """Iterate over the points that pass `where`, by id: integers, then strings.

        It reads a page at a time, so it may see writes that are made meanwhile.
        """
        engine, parsed = self._engine, _parsed(where)
        size = max(1, min(_POINTS_A_PAGE, _VALUES_A_PAGE // self.projection.input_dim))

        def pages(start: Id | None = None) -> Iterator[Point]:
            while True:
                page = engine.scroll(start, size + 1, parsed, with_vectors=engine.keep_originals)
                yield from map(_point, page[:size])
                if len(page) <= size:
                    return
                start = page[size].id

        return pages()

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        where: Mapping[str, Any] | None = None,
        score_threshold: float | None = None,
    ) -> list[Hit]:
        """Return the k points nearest to `query` that pass the filter `where`, best first.

        A hit has at least the score `score_threshold` or, under l2, at most that distance.
        """
        if not (isinstance(query, np.ndarray) and query.dtype == np.float32 and query.ndim == 1):
            queries = as_vectors("query", query, self.projection.input_dim, self.metric, one=True)
            query = queries[0]
        count = k if type(k) is int and 0 < k < 1 << 63 else whole("k", k)
        parsed = None if where is None else parse_filter(where)
        hits = self._hits(self._engine.nearest(self._engine.as_queries(query), count, parsed))
        return hits if score_threshold is None else self._within(score_threshold, hits)

    def search_many(
        self,
        queries: ArrayLike,
        k: int = 10,
        where: Mapping[str, Any] | None = None,
        score_threshold: float | None = None,
    ) -> list[list[Hit]]:
        """Return what `search` does for each row of `queries`. It uses all cores."""
        matrix = as_vectors("queries", queries, self.projection.input_dim, self.metric)
        count, parsed = whole("k", k), _parsed(where)
        if len(matrix) and not self._engine.keep_originals:
            matrix = self.projection(matrix)

        def search_some(some: Matrix) -> list[list[Hit]]:
            hits = self._hits(self._engine.nearest(some, count, parsed))
            each = len(hits) // len(some)
            return [hits[at * each : (at + 1) * each] for at in range(len(some))]

        step = max(1, min(_HITS_A_CALL // count, len(matrix) // cores()))
        parts = [matrix[start : start + step] for start in range(0, len(matrix), step)]
        found = [hits for part in on_all_cores(search_some, parts) for hits in part]
        if score_threshold is None:
            return found
        return [self._within(score_threshold, hits) for hits in found]

    def __contains__(self, id: object) -> bool:
        try:
            names = as_ids([id], ordered=False)
        except InputError:
            return False
        return self._engine.holds_any(names)

    def __len__(self) -> int:
        return len(self._engine)

    def distortion(self) -> Distortion:
        """Return how much the map distorts the distances of sampled pairs of live points."""
        return self._engine.distortion()

    def recall(self) -> Recall | None:
        """Return live recall with its 95% interval, or None for fewer than two points."""
        return self._engine.recall()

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

    def _within(self, threshold: object, hits: list[Hit]) -> list[Hit]:
        bound = as_number("score_threshold", threshold)
        if bound is None or math.isnan(bound):
            raise InputError(f"score_threshold is {bound}. Use a number.")
        return within_threshold(hits, bound, self.metric)

    def _hits(self, found: PointColumns) -> list[Hit]:
        ids, scores, texts, _ = found
        payloads: Iterable[Payload | None] = repeat(None)
        if any(texts):
            payloads = [orjson.loads(text) if text else None for text in texts]
        return list(map(tuple.__new__, self._hit_types, zip(ids, scores, payloads)))  # noqa: B905


def _parsed(where: Mapping[str, Any] | None) -> Filter | None:
    return None if where is None else parse_filter(where)


def _point(found: Found) -> Point:
    vector = None if found.vector is None else found.vector.copy()  # A view would hold its page.
    return Point(found.id, vector, orjson.loads(found.payload) if found.payload else None)
