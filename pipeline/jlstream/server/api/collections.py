"""The one configured collection, described as Qdrant describes its own."""

from typing import Any

from jlstream import __version__
from jlstream.errors import InputError
from jlstream.server.api.fields import RequestFields, own_vector, shown
from jlstream.server.api.points import COMPLETED
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall

# Clients compare `version` with their own, so it names the release of Qdrant's API that is served.
VERSION = {"title": "jlstream", "version": "1.20.0", "jlstream_version": __version__}

_DISTANCES = {"cosine": "Cosine", "l2": "Euclid", "dot": "Dot"}

# Clients require these blocks. There is no graph, and every write is flushed at once.
_HNSW = {"m": 0, "ef_construct": 0, "full_scan_threshold": 0}
_OPTIMIZER = {
    "deleted_threshold": 0.0,
    "vacuum_min_vector_number": 0,
    "default_segment_number": 0,
    "flush_interval_sec": 0,
}
_SINGLE = ("shard_number", "replication_factor", "write_consistency_factor")
_TUNING = ("on_disk_payload", "hnsw_config", "wal_config", "optimizers_config")
_VECTOR_TUNING = ("on_disk", "hnsw_config")


def listing(call: ApiCall) -> dict[str, Any]:
    """List the collection."""
    return {"collections": [{"name": call.service.options.collection}]}


def exists(call: ApiCall) -> dict[str, bool]:
    """Say whether the path names the collection."""
    return {"exists": call.path["name"] == call.service.options.collection}


def describe(call: ApiCall) -> dict[str, Any]:
    """Return Qdrant's CollectionInfo."""
    status = call.service.backend.status()
    vectors = {"size": status["input_dim"], "distance": _DISTANCES[status["metric"]]}
    return {
        "status": "green",
        "optimizer_status": "ok",
        "points_count": status["count"],
        "indexed_vectors_count": status["count"],
        "segments_count": status["segments"],
        "config": {
            "params": {"vectors": vectors, **dict.fromkeys(_SINGLE, 1), "on_disk_payload": True},
            "hnsw_config": _HNSW,
            "optimizer_config": _OPTIMIZER,
        },
        "payload_schema": {},
    }


def create(call: ApiCall) -> bool:
    """Succeed, changing nothing, if the request describes the collection that is there."""
    fields = RequestFields(call.body, "", ("vectors", "sparse_vectors", *_SINGLE, *_TUNING))
    if fields.get("sparse_vectors") not in (None, {}):
        raise InputError("sparse_vectors is not supported")
    for name in _SINGLE:
        if fields.integer(name, 1, 1) != 1:
            raise InputError(f"{name} above 1 is not supported")
    given = fields.required("vectors")
    if isinstance(given, dict) and "size" not in given and "distance" not in given:
        given = own_vector(given, "vectors", call.service.shape)
    vectors = RequestFields(given, "vectors", ("size", "distance", "datatype", *_VECTOR_TUNING))
    if vectors.get("datatype") not in (None, "float32"):
        raise InputError(f"vectors.datatype {shown(vectors.get('datatype'))} is not supported")
    shape = call.service.shape
    for name, setting, value in (
        ("size", "projection.input_dim", shape.input_dim),
        ("distance", "index.metric", _DISTANCES[shape.metric]),
    ):
        if vectors.required(name) != value:
            raise HttpError(
                409,
                f"vectors.{name} is {shown(vectors.get(name))}, but the collection "
                f"has {shown(value)}, from {setting} in the server's config",
            )
    return True


def create_index(call: ApiCall) -> dict[str, Any]:
    """Succeed, changing nothing, if the config already indexes the field."""
    fields = RequestFields(call.body, "", ("field_name", "field_schema"))
    schema = fields.get("field_schema")
    kind = schema.get("type") if isinstance(schema, dict) else schema
    if kind not in (None, "keyword", "integer", "float", "bool", "uuid"):
        raise InputError(f"field_schema {shown(kind)} is not supported")
    name = fields.required("field_name")
    if name not in list(call.service.backend.status()["indexed_fields"]):
        raise InputError(
            f"creating an index on {shown(name)} over HTTP is not supported: "
            "add it to index.indexed_fields in the server's config. Filters work without it"
        )
    return COMPLETED
