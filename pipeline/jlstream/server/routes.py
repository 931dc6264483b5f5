"""Which request goes to which function."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jlstream.server.api import collections, points, queries
from jlstream.server.monitoring import dashboard
from jlstream.server.service import ApiCall


class ApiOperation(NamedTuple):
    """A route whose function runs off the event loop, and whose result goes in an envelope."""

    method: str
    path: str
    work: Callable[[ApiCall], object]
    kind: Literal["query", "read", "write", "declare", "watch"]
    """A declaration needs the key of a writer but changes nothing, so any store takes it."""


_COLLECTION = "/collections/{name}"

# Tried in order, so the commonest comes first.
OPERATIONS = (
    ApiOperation("POST", f"{_COLLECTION}/points/query", queries.query, "query"),
    ApiOperation("POST", f"{_COLLECTION}/points/query/batch", queries.query_batch, "query"),
    ApiOperation("PUT", f"{_COLLECTION}/points", points.upsert, "write"),
    ApiOperation("POST", f"{_COLLECTION}/points", points.retrieve, "read"),
    ApiOperation("POST", f"{_COLLECTION}/points/count", points.count, "read"),
    ApiOperation("POST", f"{_COLLECTION}/points/scroll", points.scroll, "read"),
    ApiOperation("POST", f"{_COLLECTION}/points/delete", points.delete, "write"),
    ApiOperation("GET", f"{_COLLECTION}/points/{{id:path}}", points.retrieve_one, "read"),
    ApiOperation("GET", f"{_COLLECTION}/exists", collections.exists, "read"),
    ApiOperation("PUT", f"{_COLLECTION}/index", collections.create_index, "declare"),
    ApiOperation("GET", _COLLECTION, collections.describe, "read"),
    ApiOperation("PUT", _COLLECTION, collections.create, "declare"),
    ApiOperation("GET", "/collections", collections.listing, "read"),
    ApiOperation("GET", "/dashboard/data", dashboard.figures, "watch"),
)
