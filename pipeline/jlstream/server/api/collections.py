"""Creating, listing and deleting collections, and their aliases."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from jlstream import __version__
from jlstream.errors import InputError
from jlstream.options import IndexOptions, Metric, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.server.api.description import DISTANCES, TUNING, read_metadata, refuse_strict_mode
from jlstream.server.api.fields import RequestFields, shown
from jlstream.server.backend import CollectionShape
from jlstream.server.catalog.catalog import MAX_ALIASES, CatalogCall
from jlstream.server.catalog.data_dir import check_name
from jlstream.server.http.responses import HttpError
from jlstream.store.settings import OpenOptions, StoreSettings

log = logging.getLogger("jlstream.server")

# Clients compare `version` with their own, so it names the release of Qdrant's API that is served.
VERSION = {"title": "jlstream", "version": "1.20.0", "jlstream_version": __version__}

MAX_SIZE = 65_536
"""Of a created collection's vector, as in Qdrant."""

_COPIES = ("shard_number", "replication_factor", "write_consistency_factor")
_FIELDS = ("vectors", "sparse_vectors", "metadata", "sharding_method", *_COPIES, *TUNING)
_VECTOR_FIELDS = (
    *("size", "distance", "datatype"),
    *("on_disk", "memory", "hnsw_config", "quantization_config"),
)
_METRICS: dict[object, Metric] = {distance: metric for metric, distance in DISTANCES.items()}
# mem0 declares this whatever its settings, and fills it only where fastembed is installed.
_UNUSED_SPARSE_VECTOR = [{"bm25": {"modifier": "idf", **null}} for null in ({}, {"index": None})]


def listing(call: CatalogCall) -> dict[str, Any]:
    """List the collections."""
    return {"collections": [{"name": one.name} for one in call.catalog.collections]}


def exists(call: CatalogCall) -> dict[str, bool]:
    """Say whether the path names a collection or an alias."""
    return {"exists": call.catalog.get(call.path["name"]) is not None}


def create(call: CatalogCall) -> bool:
    """Create a collection. For the configured one, succeed if the request describes it."""
    name, configured = call.path["name"], call.catalog.configured
    fields = RequestFields(call.body, "", _FIELDS)
    copies = [field for field in _COPIES if fields.integer(field, 1, 1) > 1]
    if (method := fields.get("sharding_method")) not in (None, "auto"):
        raise InputError(f"sharding_method {shown(method)} is not supported")
    refuse_strict_mode(fields)
    vector_name, vector = _read_vector_params(fields, name)
    if configured and name == configured.name:
        if copies:
            raise InputError(f"{copies[0]} above 1 is not supported")
        _require_same(vector_name, vector, configured.shape)
        return True
    size, metadata = vector.integer("size", 0, 1), read_metadata(fields)
    if not 0 < size <= MAX_SIZE:
        raise vector.wrong("size", f"an integer from 1 to {MAX_SIZE}")
    if not isinstance(distance := vector.required("distance"), str) or distance not in _METRICS:
        raise InputError(
            f"{vector.place('distance')} {shown(distance)} is not supported; "
            "use Cosine, Euclid or Dot"
        )
    wanted = OpenOptions(
        StoreOptions(Path(name)),
        ProjectionOptions(input_dim=size),
        IndexOptions(_METRICS[distance]),
        MonitorOptions(),
    )
    own = replace(
        StoreSettings.new(wanted), qdrant_rules=True, vector_name=vector_name, metadata=metadata
    )
    call.catalog.create(name, own)
    log.info("Created the collection %s.", name)
    return True


def delete(call: CatalogCall) -> bool:
    """Delete a collection, and say whether there was one."""
    if deleted := call.catalog.delete(call.path["name"]):
        log.info("Deleted the collection %s.", call.path["name"])
    return deleted


def aliases(call: CatalogCall) -> dict[str, Any]:
    """List the aliases: all, or those of the collection in the path."""
    only = call.catalog.find(call.path["name"]).name if call.path else None
    return {
        "aliases": [
            {"alias_name": alias, "collection_name": name}
            for alias, name in sorted(call.catalog.aliases.items())
            if only in (None, name)
        ]
    }


def change_aliases(call: CatalogCall) -> bool:
    """Create, delete and rename aliases, all at once or not at all."""
    known = {
        "create_alias": ("alias_name", "collection_name"),
        "delete_alias": ("alias_name",),
        "rename_alias": ("old_alias_name", "new_alias_name"),
    }
    actions = RequestFields(call.body, "", ("actions",)).items("actions", MAX_ALIASES, None)
    with call.catalog.changing_aliases() as changed:
        for number, given in enumerate(actions):
            action = RequestFields(given, f"actions[{number}]", known)
            kind = action.one_of(*known)
            fields = action.inner(kind, known[kind])
            alias, *other = (check_name(fields.required(n), fields.place(n)) for n in known[kind])
            if kind == "create_alias":
                changed[alias] = other[0]
            elif kind == "delete_alias":
                changed.pop(alias, None)
            elif alias in changed:
                changed[other[0]] = changed.pop(alias)
            else:
                raise HttpError(404, f"Alias {alias!r} doesn't exist")
    return True


def _read_vector_params(fields: RequestFields, collection: str) -> tuple[str, RequestFields]:
    """Return the name of the one dense vector, and its parameters."""
    if (sparse := fields.get("sparse_vectors")) in _UNUSED_SPARSE_VECTOR:
        log.warning("%.80r gets no sparse vector bm25, and will refuse values for it.", collection)
    elif sparse not in (None, {}):
        raise InputError("sparse_vectors is not supported")
    given, name = fields.required("vectors"), ""
    if isinstance(given, dict) and all(isinstance(one, dict) for one in given.values()):
        if len(given) != 1:
            raise InputError(
                f"vectors has {len(given)} named vectors; "
                "several vectors a point, or none, are not supported"
            )
        [(name, given)] = given.items()
    if name:
        check_name(name, "the vector's name")
    vector = RequestFields(given, f"vectors.{name}".rstrip("."), _VECTOR_FIELDS)
    if (datatype := vector.get("datatype")) not in (None, "float32"):
        raise InputError(f"{vector.place('datatype')} {shown(datatype)} is not supported")
    return name, vector


def _require_same(name: str, vector: RequestFields, shape: CollectionShape) -> None:
    if name != shape.vector_name:
        raise InputError(
            f"the vector is named {shown(name)}, "
            f"but that of the configured collection {shown(shape.vector_name)}"
        )
    for field, setting, value in (
        ("size", "projection.input_dim", shape.input_dim),
        ("distance", "index.metric", DISTANCES[shape.metric]),
    ):
        if vector.required(field) != value:
            raise HttpError(
                409,
                f"{vector.place(field)} is {shown(vector.get(field))}, but the collection "
                f"has {shown(value)}, from {setting} in the server's config",
            )
