"""Which request goes to which function."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

from jlstream.server.api import collections, description, groups, points, queries, writes
from jlstream.server.monitoring import dashboard


class ApiOperation(NamedTuple):
    """A route whose function runs off the event loop, and whose result goes in an envelope."""

    method: str
    path: str
    work: Callable[[Any], object]
    kind: Literal["query", "read", "write", "declare", "watch"]
    """A declaration needs the key of a writer but changes no point, so any store takes it."""
    of_catalog: bool = False
    """Whether `work` takes a `CatalogCall`, and not the `ApiCall` of the path's collection."""


_COLLECTION = "/collections/{name}"

# Tried in order, so the commonest comes first.
OPERATIONS = (
    ApiOperation("POST", f"{_COLLECTION}/points/query", queries.query, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/query/batch", queries.query_batch, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/query/groups", groups.query_groups, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/search", queries.search, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/search/batch", queries.search_batch, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/search/groups", groups.search_groups, "query"),
    ApiOperation("PUT", f"{_COLLECTION}/points", partial(writes.write, "upsert"), "write"),
    ApiOperation("POST", f"{_COLLECTION}/points", points.retrieve, "read"),
    ApiOperation("POST", f"{_COLLECTION}/points/count", points.count, "read"),
    ApiOperation("POST", f"{_COLLECTION}/points/scroll", points.scroll, "read"),
    *(
        ApiOperation(method, f"{_COLLECTION}/points/{path}", partial(writes.write, name), "write")
        for method, path, name in (
            ("POST", "delete", "delete"),
            ("POST", "payload", "set_payload"),
            ("PUT", "payload", "overwrite_payload"),
            ("POST", "payload/delete", "delete_payload"),
            ("POST", "payload/clear", "clear_payload"),
            ("PUT", "vectors", "update_vectors"),
        )
    ),
    ApiOperation("POST", f"{_COLLECTION}/points/batch", writes.write_batch, "write"),
    ApiOperation("GET", f"{_COLLECTION}/points/{{id:path}}", points.retrieve_one, "read"),
    ApiOperation("GET", _COLLECTION, description.describe, "read"),
    ApiOperation("PATCH", _COLLECTION, description.update, "declare"),
    ApiOperation("PUT", f"{_COLLECTION}/index", description.create_index, "declare"),
    ApiOperation(
        "DELETE", f"{_COLLECTION}/index/{{key:path}}", description.delete_index, "declare"
    ),
    ApiOperation("GET", f"{_COLLECTION}/exists", collections.exists, "read", True),
    ApiOperation("PUT", _COLLECTION, collections.create, "declare", True),
    ApiOperation("DELETE", _COLLECTION, collections.delete, "declare", True),
    ApiOperation("GET", "/collections", collections.listing, "read", True),
    ApiOperation("POST", "/collections/aliases", collections.change_aliases, "declare", True),
    ApiOperation("GET", f"{_COLLECTION}/aliases", collections.aliases, "read", True),
    ApiOperation("GET", "/aliases", collections.aliases, "read", True),
    ApiOperation("GET", "/dashboard/data", dashboard.figures, "watch", True),
    ApiOperation("GET", "/dashboard/data/{name}", dashboard.figures, "watch", True),
)
