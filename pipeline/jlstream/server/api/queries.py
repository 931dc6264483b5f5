"""`points/query` and its batch form."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jlstream.arrays import Vector
from jlstream.batch import Id
from jlstream.errors import InputError
from jlstream.index.effort import LEAST_K
from jlstream.index.filters import Filter
from jlstream.server.api.fields import RequestFields, check_vector_name, read_id, read_vector
from jlstream.server.api.mmr import MAX_CANDIDATES, diversify
from jlstream.server.api.selection import PointSelection, require_originals
from jlstream.server.backend import BackendPoint, CollectionShape
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall, CollectionService

_FIELDS = (
    *("query", "filter", "limit", "offset", "score_threshold", "params", "using"),
    *("with_payload", "with_vector", "with_vectors", "prefetch"),
)
# All but `exact` tune Qdrant's own index, and do not change what the right answer is.
_PARAMS = ("exact", "hnsw_ef", "indexed_only", "quantization", "acorn")

_PAGED_DEPTH = 100
"""A deeper search may find a point that a shallower one missed, which would shift later pages.

So the first 10 hits always come from a search for 10, and the rest to 100 from one for 100.
"""


class _QueryRequest(NamedTuple):
    target: Vector | Id
    where: Filter | None
    offset: int
    limit: int
    threshold: float | None
    exact: bool
    selection: PointSelection
    diversity: float | None
    fetched: int
    """How many hits to ask the backend for."""


def query(call: ApiCall) -> dict[str, Any]:
    """Answer one query."""
    return _answer_all(call.service, [_read(call.body, "", call.service.shape)])[0]


def query_batch(call: ApiCall) -> list[dict[str, Any]]:
    """Answer several queries, having checked them all."""
    service = call.service
    searches = RequestFields(call.body, "", ("searches",)).items(
        "searches", service.options.max_batch_queries, "max_batch_queries"
    )
    queries = [
        _read(search, f"searches[{number}]", service.shape)
        for number, search in enumerate(searches)
    ]
    return _answer_all(service, queries)


def _read(given: object, place: str, shape: CollectionShape) -> _QueryRequest:
    fields = RequestFields(given, place, _FIELDS)
    if fields.get("prefetch") not in (None, []):
        raise InputError(f"{fields.place('prefetch')} is not supported")
    check_vector_name(fields.get("using"), fields.place("using"), shape)
    if fields.get("query") is None:
        raise InputError(f"{fields.place('query')} is missing; to list points, use points/scroll")
    offset, limit = fields.integer("offset", 0, 0), fields.integer("limit", 10, 1)
    holder, name, diversity, fetched = fields, "query", None, offset + limit
    if isinstance(fields.get("query"), dict):
        holder, name = fields.inner("query", ("nearest", "mmr")), "nearest"
        if holder.get("mmr") is not None:
            require_originals(shape, holder.place("mmr"))
            diversity, fetched = _read_mmr(holder, limit)
    return _QueryRequest(
        _read_target(holder.required(name), holder.place(name), shape),
        fields.filter(shape),
        offset,
        limit,
        fields.number("score_threshold"),
        fields.inner("params", _PARAMS).flag("exact"),
        PointSelection.read(fields, shape, payload=False),
        diversity,
        fetched,
    )


def _read_target(value: object, place: str, shape: CollectionShape) -> Vector | Id:
    return (read_vector if isinstance(value, list | dict) else read_id)(value, place, shape)


def _read_mmr(nearest: RequestFields, limit: int) -> tuple[float, int]:
    fields = nearest.inner("mmr", ("diversity", "candidates_limit"))
    diversity = fields.number("diversity")
    if diversity is not None and not 0 <= diversity <= 1:
        raise fields.wrong("diversity", "a number from 0 to 1")
    candidates = fields.integer("candidates_limit", limit, 1)
    if candidates > MAX_CANDIDATES:
        raise InputError(
            f"{nearest.place('mmr')} has {candidates} candidates, "
            f"above the limit of {MAX_CANDIDATES}"
        )
    return 0.5 if diversity is None else diversity, candidates


def _answer_all(
    service: CollectionService, queries: Sequence[_QueryRequest]
) -> list[dict[str, Any]]:
    wanted = sum(max(query.fetched, query.offset + query.limit) for query in queries)
    if wanted > service.options.max_k:
        raise InputError(
            f"offset + limit asks for {wanted} hits in all, "
            f"above the limit of {service.options.max_k} (server.max_k)"
        )
    for query in queries:
        query.selection.check_size(wanted, service.shape)
    return [
        {
            "points": [
                {**query.selection.record(hit), "version": 0, "score": hit.score}
                for hit in _hits(service, query)
            ]
        }
        for query in queries
    ]


def _hits(service: CollectionService, query: _QueryRequest) -> Sequence[BackendPoint]:
    hits, metric = _nearest(service, query), service.shape.metric
    sign = -1 if metric == "l2" else 1
    if query.threshold is not None:
        hits = [hit for hit in hits if sign * hit.score > sign * query.threshold]
    if query.diversity is not None:
        return diversify(hits, query.offset + query.limit, query.diversity, metric)[query.offset :]
    return sorted(hits[query.offset :], key=lambda hit: -sign * hit.score)


def _nearest(service: CollectionService, query: _QueryRequest) -> Sequence[BackendPoint]:
    backend, target, most = service.backend, query.target, service.options.max_k
    with_vectors = query.selection.vector or query.diversity is not None
    search = partial(
        backend.search, where=query.where, exact=query.exact, with_vectors=with_vectors
    )
    if not isinstance(target, str | int):
        return _paged(lambda k: search(target, k), query, most)
    found = backend.retrieve([target], with_vectors=True)
    if not found or found[0].vector is None:
        raise HttpError(404, f"no point has the id {target!r:.80}")
    vector, projected = found[0].vector, not service.shape.keep_originals

    def others(k: int) -> Sequence[BackendPoint]:
        depth = min(most, max(k, LEAST_K)) + 1  # A point is not its own neighbour.
        hits = search(vector, depth, projected=projected)
        return [hit for hit in hits if str(hit.id) != str(target)][:k]

    return _paged(others, query, most)


def _paged(
    search: Callable[[int], Sequence[BackendPoint]], query: _QueryRequest, max_k: int
) -> Sequence[BackendPoint]:
    """Return the hits up to the end of the query's page, the same whichever page it is."""
    unpaged = query.exact or query.diversity is not None or query.limit > _PAGED_DEPTH
    if unpaged or query.fetched <= LEAST_K:
        return search(query.fetched)
    deep = search(max(query.fetched, min(max_k, _PAGED_DEPTH)))
    hits = {hit.id: hit for hit in search(LEAST_K)}
    if query.fetched > _PAGED_DEPTH:
        _extend(hits, search(_PAGED_DEPTH), _PAGED_DEPTH)
    _extend(hits, deep, query.fetched)
    return list(hits.values())


def _extend(hits: dict[Id, BackendPoint], more: Sequence[BackendPoint], count: int) -> None:
    for hit in more:
        if len(hits) < count:
            hits.setdefault(hit.id, hit)
