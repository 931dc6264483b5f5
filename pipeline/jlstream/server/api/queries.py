"""`points/query`, the older `points/search`, and their batch forms."""

from collections.abc import Callable, Sequence
from typing import Any

from jlstream.batch import Id
from jlstream.engine.point_reader import within_threshold
from jlstream.index.effort import LEAST_K
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.server.api.fields import RequestFields
from jlstream.server.api.mmr import diversify
from jlstream.server.api.query_request import (
    QUERY_FIELDS,
    SEARCH_FIELDS,
    QueryRequest,
    read_query,
    read_search,
)
from jlstream.server.api.selection import check_depth
from jlstream.server.backend import BackendPoint
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall, CollectionService

_QUERY, _SEARCH = (*QUERY_FIELDS, "offset"), (*SEARCH_FIELDS, "offset")

_PAGED_DEPTH = 100
"""A deeper search may find a point that a shallower one missed, which would shift later pages.

So the first 10 hits always come from a search for 10, and the rest to 100 from one for 100.
"""

_ScoredPoints = list[dict[str, Any]]


def query(call: ApiCall) -> dict[str, _ScoredPoints]:
    """Answer one query."""
    request = read_query(RequestFields(call.body, "", _QUERY), call.service.shape)
    return {"points": _answer_all(call.service, [request])[0]}


def query_batch(call: ApiCall) -> list[dict[str, _ScoredPoints]]:
    """Answer several queries, having checked them all."""
    requests = [read_query(fields, call.service.shape) for fields in _searches(call, _QUERY)]
    return [{"points": points} for points in _answer_all(call.service, requests)]


def search(call: ApiCall) -> _ScoredPoints:
    """Answer one search."""
    request = read_search(RequestFields(call.body, "", _SEARCH), call.service.shape)
    return _answer_all(call.service, [request])[0]


def search_batch(call: ApiCall) -> list[_ScoredPoints]:
    """Answer several searches, having checked them all."""
    requests = [read_search(fields, call.service.shape) for fields in _searches(call, _SEARCH)]
    return _answer_all(call.service, requests)


def _searches(call: ApiCall, known: Sequence[str]) -> list[RequestFields]:
    searches = RequestFields(call.body, "", ("searches",)).items(
        "searches", call.service.options.max_batch_queries, "max_batch_queries"
    )
    return [RequestFields(one, f"searches[{at}]", known) for at, one in enumerate(searches)]


def _answer_all(service: CollectionService, queries: Sequence[QueryRequest]) -> list[_ScoredPoints]:
    wanted = sum(max(query.fetched, query.offset + query.limit) for query in queries)
    check_depth("offset + limit, in all,", wanted, service.options)
    for query in queries:
        query.selection.check_size(wanted, service.shape)
    return [[scored_point(query, hit) for hit in _page(service, query)] for query in queries]


def scored_point(query: QueryRequest, hit: BackendPoint) -> dict[str, Any]:
    """Return a hit as Qdrant's ScoredPoint. One that is not by nearness has the score 1."""
    point = query.selection.record(hit)
    point["version"], point["score"] = 0, hit.score if query.scored else 1.0
    if isinstance(query.target, OrderBy):
        point["order_value"] = hit.score
    return point


def _page(service: CollectionService, query: QueryRequest) -> Sequence[BackendPoint]:
    find, metric = hit_finder(service, query), service.shape.metric
    if query.mmr:
        count = query.offset + query.limit
        picks = diversify(find(query.fetched, None), count, query.mmr.diversity, metric)
        return picks[query.offset :]
    if query.fetched <= LEAST_K or query.limit > _PAGED_DEPTH or query.exact or not query.scored:
        return find(query.fetched, None)[query.offset :]
    depths = {LEAST_K, min(service.options.max_k, _PAGED_DEPTH)}
    hits: dict[Id, BackendPoint] = {}
    for depth in sorted(depths | {max(*depths, query.fetched)}):
        for hit in find(depth, None):
            if len(hits) < min(depth, query.fetched):
                hits.setdefault(hit.id, hit)
    page = list(hits.values())[query.offset :]
    return sorted(page, key=lambda hit: hit.score, reverse=metric != "l2")


def hit_finder(
    service: CollectionService, query: QueryRequest
) -> Callable[[int, Filter | None], Sequence[BackendPoint]]:
    """Return a function that gives the query's first k hits, among those that pass a filter too."""
    backend, shape, target, own_id = service.backend, service.shape, query.target, None
    with_vectors = query.selection.vector or query.mmr is not None
    if isinstance(target, str | int):
        found = backend.retrieve([target], with_vectors=True)
        if not found or found[0].vector is None:
            raise HttpError(404, f"no point has the id {target!r:.80}")
        own_id, target = str(target), found[0].vector

    def find(k: int, also: Filter | None) -> Sequence[BackendPoint]:
        where = query.where & also if query.where and also else query.where or also
        if target is None:
            return backend.scroll(None, k, where, with_vectors=with_vectors)
        if isinstance(target, OrderBy):
            return backend.ordered(target, k, where, with_vectors=with_vectors)
        hits = backend.search(
            target,
            k if own_id is None else min(service.options.max_k, max(k, LEAST_K)) + 1,
            where,
            exact=query.exact,
            with_vectors=with_vectors,
            projected=own_id is not None and not shape.keep_originals,
        )
        if own_id is not None:  # A point is not its own neighbour.
            hits = [hit for hit in hits if str(hit.id) != own_id][:k]
        if query.threshold is None:
            return hits
        return within_threshold(hits, query.threshold, shape.metric)

    return find
