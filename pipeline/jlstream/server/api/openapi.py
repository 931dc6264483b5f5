"""The OpenAPI description, fitted to what is served."""

from importlib.resources import files
from typing import Any

import yaml

from jlstream import __version__
from jlstream.server.catalog.catalog import Catalog


def describe_api(catalog: Catalog) -> dict[str, Any]:
    """Return the description. If one collection is all there can be, it has its name and size."""
    description: dict[str, Any] = yaml.safe_load(
        files("jlstream.server.api").joinpath("openapi.yaml").read_bytes()
    )
    description["info"]["version"] = __version__
    components = description["components"]
    if (service := catalog.configured) and catalog.options.data_dir is None:
        components["parameters"]["name"]["schema"]["enum"] = [service.name]
        if service.attached is not None:
            size = service.shape.input_dim
            components["schemas"]["Vector"].update(minItems=size, maxItems=size)
    for path in description["paths"].values():
        for operation in path.values():
            if "x-result" in operation:
                _spell_out(operation)
    return description


def _spell_out(operation: dict[str, Any]) -> None:
    if "x-body" in operation:
        operation["requestBody"] = {"required": True, **_json(_named(operation.pop("x-body")))}
    properties = {
        "result": _named(operation.pop("x-result")),
        "status": {"const": "ok"},
        "time": {"type": "number"},
    }
    envelope = {"type": "object", "required": list(properties), "properties": properties}
    operation["responses"] = {
        "200": {"description": "The result", **_json(envelope)},
        "default": {"$ref": "#/components/responses/Error"},
    }


def _named(schema: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{schema}"}


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}
