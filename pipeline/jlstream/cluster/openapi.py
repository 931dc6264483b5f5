"""What a shard node adds to the OpenAPI description."""

from typing import Any

from jlstream.server.api.openapi import describe_api
from jlstream.server.catalog.catalog import Catalog
from jlstream.server.routes import OPERATIONS

ALLOW_PARTIAL = "allow_partial"


def _object(**properties: object) -> dict[str, Any]:
    return {"type": "object", "required": list(properties), "properties": properties}


_PARAMETER = {
    "name": ALLOW_PARTIAL,
    "in": "query",
    "description": "Leave out partitions that cannot answer, and mark the answer `partial`.",
    "schema": {"type": "boolean", "default": False},
}
_MARK = _object(
    missing_partitions={"type": "array", "items": {"type": "integer"}}, reason={"type": "string"}
)
_SHARD = _object(
    partition={"type": "integer"},
    node={"type": ["string", "null"]},
    address={"type": ["string", "null"]},
    points={"type": ["integer", "null"]},
    problem={"type": ["string", "null"]},
)
_TABLE = _object(
    node={"type": "string"}, complete={"type": "boolean"}, shards={"type": "array", "items": _SHARD}
)


def describe_node_api(catalog: Catalog) -> dict[str, Any]:
    """Return the server's description, with `/shards` and partial answers."""
    description = describe_api(catalog)
    paths = description["paths"]
    for one in OPERATIONS:
        if one.kind in ("query", "read") and not one.of_catalog:
            operation = paths[one.path.replace(":path", "")][one.method.lower()]
            operation["parameters"] = [*operation.get("parameters", ()), _PARAMETER]
            envelope = operation["responses"]["200"]["content"]["application/json"]["schema"]
            envelope["properties"]["partial"] = _MARK
    table = _object(result=_TABLE, status={"const": "ok"}, time={"type": "number"})
    responses = {
        "200": {"description": "The result", "content": {"application/json": {"schema": table}}},
        "default": {"$ref": "#/components/responses/Error"},
    }
    summary = "Each partition's owner, points and problem"
    paths["/shards"] = {
        "get": {"operationId": "shards", "summary": summary, "responses": responses}
    }
    return description
