"""`points/query/groups` and `points/search/groups`: the best hits for each value of a key."""

from collections.abc import Callable, Sequence
from typing import Any

import orjson

from jlstream.batch import Id
from jlstream.errors import InputError
from jlstream.index.filters import Filter, parse_filter
from jlstream.index.filters.paths import parse_path, values_at
from jlstream.server.api.fields import RequestFields
from jlstream.server.api.queries import hit_finder, scored_point
from jlstream.server.api.query_request import (
    QUERY_FIELDS,
    SEARCH_FIELDS,
    QueryRequest,
    read_query,
    read_search,
)
from jlstream.server.api.selection import check_depth
from jlstream.server.backend import BackendPoint
from jlstream.server.service import ApiCall, CollectionService

_GROUPING = ("group_by", "group_size")
_MOST_SEARCHES = 32  # Qdrant stops after 10. This is sure to fill 31 groups, however skewed.

_Groups = dict[str | int, dict[Id, BackendPoint]]


def query_groups(call: ApiCall) -> dict[str, Any]:
    """Answer a query in groups."""
    fields = RequestFields(call.body, "", (*QUERY_FIELDS, *_GROUPING))
    return _answer(call.service, fields, read_query(fields, call.service.shape))


def search_groups(call: ApiCall) -> dict[str, Any]:
    """Answer a search in groups."""
    fields = RequestFields(call.body, "", (*SEARCH_FIELDS, *_GROUPING))
    return _answer(call.service, fields, read_search(fields, call.service.shape))


def _answer(
    service: CollectionService, fields: RequestFields, query: QueryRequest
) -> dict[str, Any]:
    key, size, shape = fields.key("group_by"), fields.integer("group_size", 3, 1), service.shape
    if query.mmr:
        raise InputError("query.mmr is not supported in groups")
    check_depth("limit times group_size", query.limit * size, service.options)
    query.selection.check_size(query.limit * size, shape)
    if query.where:  # Other nodes would refuse a filter that grouping takes past a limit.
        parse_filter((query.where & _matching(key, {"any": []})).source)
    deepest = min(service.options.max_k, query.selection.most_points(shape))
    groups = _fill(hit_finder(service, query), key, query.limit, size, deepest)
    listed = [(value, list(hits.values())) for value, hits in groups.items()]
    if query.scored:  # A later search may find a point that an earlier one missed.
        listed.sort(key=lambda group: group[1][0].score, reverse=shape.metric != "l2")
    return {
        "groups": [
            {"id": value, "hits": [scored_point(query, hit) for hit in hits]}
            for value, hits in listed
        ]
    }


def _fill(
    find: Callable[[int, Filter], Sequence[BackendPoint]],
    key: str,
    limit: int,
    size: int,
    deepest: int,
) -> _Groups:
    """Return the first `limit` groups, each with its first `size` hits.

    Each search leaves out the groups that are full, and goes twice as deep as the last.
    """
    groups: _Groups = {}
    full: set[str | int] = set()
    depth = limit * size
    for _ in range(_MOST_SEARCHES):
        match = {"except": list(full)} if len(groups) < limit else {"any": list(set(groups) - full)}
        hits = find(depth, _matching(key, match))
        found: _Groups = {}
        for hit in hits:
            for value in _group_ids(hit, key):
                if value not in full and (value in groups or len(groups) < limit):
                    groups[value] = members = found.setdefault(value, {})
                    if len(members) < size:
                        members.setdefault(hit.id, hit)
        filled = [value for value, members in found.items() if len(members) == size]
        full.update(filled)
        stuck = depth == deepest and not filled and ("any" in match or len(groups) < limit)
        if len(hits) < depth or len(full) == limit or stuck:
            break
        depth = min(2 * depth, deepest)
    return groups


def _matching(key: str, match: dict[str, list[str | int]]) -> Filter:
    return parse_filter({"must": {"key": key, "match": match}})


def _group_ids(hit: BackendPoint, key: str) -> list[str | int]:
    """As in Qdrant, one value that is neither a string nor an integer keeps a point out of all."""
    values = [value for _, value in values_at(parse_path(key), [orjson.loads(hit.payload or "{}")])]
    return values if all(type(value) in (str, int) for value in values) else []
