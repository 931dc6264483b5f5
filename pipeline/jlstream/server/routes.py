"""Which request goes to which function."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jlstream.server import catalog, dashboard, points, queries
from jlstream.server.service import Call


class Operation(NamedTuple):
    """A route whose function runs off the event loop, and whose result goes in an envelope."""

    method: str
    path: str
    work: Callable[[Call], object]
    kind: Literal["query", "read", "write", "declare", "watch"]
    """A declaration needs the key of a writer but changes nothing, so any store takes it."""


_COLLECTION = "/collections/{name}"

# Tried in order, so the commonest comes first.
OPERATIONS = (
    Operation("POST", f"{_COLLECTION}/points/query", queries.query, "query"),
    Operation("POST", f"{_COLLECTION}/points/query/batch", queries.query_batch, "query"),
    Operation("PUT", f"{_COLLECTION}/points", points.upsert, "write"),
    Operation("POST", f"{_COLLECTION}/points", points.retrieve, "read"),
    Operation("POST", f"{_COLLECTION}/points/count", points.count, "read"),
    Operation("POST", f"{_COLLECTION}/points/scroll", points.scroll, "read"),
    Operation("POST", f"{_COLLECTION}/points/delete", points.delete, "write"),
    Operation("GET", f"{_COLLECTION}/points/{{id:path}}", points.retrieve_one, "read"),
    Operation("GET", f"{_COLLECTION}/exists", catalog.exists, "read"),
    Operation("PUT", f"{_COLLECTION}/index", catalog.create_index, "declare"),
    Operation("GET", _COLLECTION, catalog.describe, "read"),
    Operation("PUT", _COLLECTION, catalog.create, "declare"),
    Operation("GET", "/collections", catalog.listing, "read"),
    Operation("GET", "/dashboard/data", dashboard.figures, "watch"),
)
