"""One collection as Qdrant describes its own, and what of that may change: indexes and metadata."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jlstream.batch import Payload, encode_payload
from jlstream.engine.payload_changes import merged
from jlstream.errors import InputError
from jlstream.index.filters import parse_filter
from jlstream.options import Metric
from jlstream.server.api.fields import RequestFields, shown
from jlstream.server.api.writes import COMPLETED
from jlstream.server.service import ApiCall
from jlstream.store.settings import StoreSettings

MAX_PAYLOAD_INDEXES = 100
MAX_METADATA_BYTES = 1 << 16
"""Each look at a store's status reads the metadata."""

DISTANCES: dict[Metric, str] = {"cosine": "Cosine", "l2": "Euclid", "dot": "Dot"}
TUNING = (
    *("on_disk_payload", "payload", "id_tracker", "hnsw_config", "wal_config"),
    *("optimizers_config", "quantization_config", "strict_mode_config"),
)
"""These tune Qdrant's own storage, and do not change what the right answer is."""

_INDEX_TYPES = ("keyword", "integer", "float", "bool", "uuid", "datetime", "text")
_INDEX_FLAGS = (
    *("is_tenant", "is_principal", "on_disk", "enable_hnsw"),
    *("lookup", "range", "prefix", "phrase_matching"),
)
_TOKEN_LENGTHS = ("min_token_len", "max_token_len")
# Any other value would change what `match.text` finds. So would a stemmer, or stopwords.
_TOKENIZER = {"tokenizer": "word", "lowercase": True, "ascii_folding": False}
# The schema requires these blocks, and gives their least values. There is no graph, and every
# write is flushed at once.
_UNUSED_CONFIG = {
    "hnsw_config": {"m": 0, "ef_construct": 4, "full_scan_threshold": 10},
    "optimizer_config": {
        "deleted_threshold": 0.0,
        "vacuum_min_vector_number": 100,
        "default_segment_number": 0,
        "flush_interval_sec": 0,
    },
    "wal_config": {"wal_capacity_mb": 1, "wal_segments_ahead": 0, "wal_retain_closed": 1},
}
_PARAMS = {
    **dict.fromkeys(("shard_number", "replication_factor", "write_consistency_factor"), 1),
    "on_disk_payload": True,
}


def describe(call: ApiCall) -> dict[str, Any]:
    """Return Qdrant's CollectionInfo."""
    status, name = call.service.backend.status(), call.service.shape.vector_name
    vector = {"size": status["input_dim"], "distance": DISTANCES[status["metric"]]}
    config = {"params": {"vectors": {name: vector} if name else vector, **_PARAMS}}
    return {
        "status": "green",
        "optimizer_status": "ok",
        "points_count": status["count"],
        "indexed_vectors_count": status["count"],
        "segments_count": status["segments"],
        "config": config | _UNUSED_CONFIG | {"metadata": status["metadata"] or None},
        "payload_schema": {
            key: declared | {"points": _holding(call, key)}
            for key, declared in status["payload_schema"].items()
        },
    }


def update(call: ApiCall) -> bool:
    """Merge `metadata` into the collection's. The other fields are tuning."""
    fields = RequestFields(call.body, "", ("metadata", "vectors", "params", *TUNING))
    refuse_strict_mode(fields)
    read_metadata(fields)

    def change(settings: StoreSettings) -> StoreSettings:
        metadata = merged(settings.metadata, fields.get("metadata"))
        return replace(settings, metadata=_small(metadata))

    if fields.get("metadata"):
        _amend(call, change)
    return True


def create_index(call: ApiCall) -> dict[str, Any]:
    """Keep a payload key ready for filters, from now on."""
    fields = RequestFields(call.body, "", ("field_name", "field_schema"))
    key, schema = fields.key("field_name"), fields.get("field_schema")
    kind = schema.get("type") if isinstance(schema, dict) else schema
    if kind is not None and kind not in _INDEX_TYPES:
        raise InputError(
            f"field_schema {shown(kind)} is not supported; use {', '.join(_INDEX_TYPES)}"
        )
    declared: dict[str, Any] = {"data_type": kind}
    if isinstance(schema, dict):
        declared["params"] = _read_index_params(fields)

    def change(settings: StoreSettings) -> StoreSettings:
        indexes = settings.payload_schema | {key: declared}
        if len(indexes) > MAX_PAYLOAD_INDEXES:
            raise InputError(f"the collection has its limit of {MAX_PAYLOAD_INDEXES} indexes")
        return replace(settings, payload_schema=indexes)

    listed = key in call.service.backend.status()["indexed_fields"]
    if kind is None and not listed:
        raise InputError(f"field_schema is missing, or has no type; use {', '.join(_INDEX_TYPES)}")
    if kind is not None and not (listed and call.service.backend.read_only):
        _amend(call, change)
    return COMPLETED


def delete_index(call: ApiCall) -> dict[str, Any]:
    """Forget an index. An unknown one is no error."""

    def change(settings: StoreSettings) -> StoreSettings:
        left = {key: one for key, one in settings.payload_schema.items() if key != call.path["key"]}
        return replace(settings, payload_schema=left)

    _amend(call, change)
    return COMPLETED


def read_metadata(fields: RequestFields) -> Payload:
    """Return the field `metadata`, which is empty when left out."""
    metadata = fields.get("metadata")
    if metadata is not None and not isinstance(metadata, dict):
        raise fields.wrong("metadata", "an object")
    return _small(metadata or {})


def refuse_strict_mode(fields: RequestFields) -> None:
    """Limits that a client counts on cannot be passed over."""
    strict = fields.get("strict_mode_config")
    if isinstance(strict, dict) and strict.get("enabled"):
        raise InputError("strict_mode_config is not supported; the limits are in `server:`")


def _read_index_params(request: RequestFields) -> Payload:
    """They come back in each description, which clients could not parse if one were wrong."""
    known = ("type", *_INDEX_FLAGS, *_TOKEN_LENGTHS, *_TOKENIZER, "memory")
    fields = request.inner("field_schema", known)
    for name in (*_INDEX_FLAGS, "lowercase", "ascii_folding"):
        fields.flag(name)
    for name in _TOKEN_LENGTHS:
        fields.integer(name, 0, 0)
    if fields.get("memory") not in (None, "cold", "cached", "pinned"):
        raise fields.wrong("memory", "cold, cached or pinned")
    for name, served in _TOKENIZER.items():
        if (given := fields.get(name)) not in (None, served):
            raise InputError(
                f"{fields.place(name)} {shown(given)} is not supported; use {shown(served)}"
            )
    return {name: fields.get(name) for name in known if fields.get(name) is not None}


def _amend(call: ApiCall, change: Callable[[StoreSettings], StoreSettings]) -> None:
    if call.service.backend.read_only:
        raise InputError(
            "changing indexes or metadata is not supported on a shard node, or beside the store's "
            "writer: list keys in index.indexed_fields of the config. Filters work without that"
        )
    call.service.backend.amend(change)


def _small(metadata: Payload) -> Payload:
    if (size := len(encode_payload(metadata) or b"")) > MAX_METADATA_BYTES:
        raise InputError(f"metadata has {size} bytes, above the limit of {MAX_METADATA_BYTES}")
    return metadata


def _holding(call: ApiCall, key: str) -> int:
    """`except` scans the column that the index keeps, where `is_empty` would need one more."""
    return call.service.backend.count(parse_filter({"must": {"key": key, "match": {"except": []}}}))
