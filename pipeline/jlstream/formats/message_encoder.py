"""Batches to Kafka messages, which `MessageDecoder` reads back bit for bit."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import orjson

from jlstream.arrays import Vector
from jlstream.batch import Action, Batch, Id
from jlstream.errors import InputError
from jlstream.formats import headers
from jlstream.formats.records.ids import text_key_id
from jlstream.formats.records.placeholders import UNAVAILABLE

# The one float32 whose shortest digits come back wrong when read as a double and then narrowed.
_TWICE_ROUNDED = b"7.038531e-26"


class EncodedMessage(NamedTuple):
    """What a producer sends."""

    key: bytes
    value: bytes | None
    headers: list[tuple[str, bytes]]


def encode(
    batch: Batch,
    format: Literal["json", "float32"],
    *,
    keys: Sequence[bytes | None] | None = None,
    collection: str | None = None,
) -> Iterator[EncodedMessage]:
    """Yield a message a record. A delete is a null value.

    A record's key is the one in `keys`, or else its id. `collection` goes into each JSON message
    as `collection_name`, which Qdrant's connector requires.
    """
    vectors = np.ascontiguousarray(batch.vectors, "<f4")
    for row, name in enumerate(batch.ids):
        action = batch.actions[row] if batch.actions else Action.UPSERT
        payload = batch.payloads[row] if batch.payloads else None
        key = (keys[row] if keys else None) or str(name).encode()
        extras = []
        if action is Action.DELETE:
            value = None
            if str(_key_id(key)) != str(name):
                extras.append((headers.ID, orjson.dumps(name)))
        elif format == "json":
            value = json_record(name, vectors[row], payload, action, collection)
        else:
            value = vectors[row].tobytes() if action is Action.UPSERT else b""
            extras = _raw_headers(name, key, payload, action)
        if (change := batch.changes.get(row)) and action is not Action.TRUNCATE:
            extras.append((headers.CHANGE, orjson.dumps(change)))
            if action is Action.DELETE and payload is not None:
                extras.append((headers.PAYLOAD, payload))
        yield EncodedMessage(key, value, extras)


def json_record(
    name: Id, vector: Vector, payload: bytes | None, action: Action, collection: str | None = None
) -> bytes:
    """Return the plain message. What is no upsert takes Debezium's spelling."""
    if action is Action.TRUNCATE:
        return b'{"op":"t"}'
    if action is Action.DELETE:
        return orjson.dumps({"op": "d", "before": {"id": name}})
    record: dict[str, object] = {"collection_name": collection} if collection else {}
    record["id"] = name
    record["vector"] = (
        orjson.Fragment(json_vector(vector)) if action is Action.UPSERT else UNAVAILABLE
    )
    if payload is not None or collection:  # Without one, other fields would be read as payload.
        record["payload"] = payload and orjson.Fragment(payload)
    return orjson.dumps(record)


def json_vector(vector: Vector) -> bytes:
    """Return the shortest JSON array that gives the same float32 values back."""
    text = orjson.dumps(vector, option=orjson.OPT_SERIALIZE_NUMPY)
    return orjson.dumps(vector.tolist()) if b"e" in text and _TWICE_ROUNDED in text else text


def _raw_headers(
    name: Id, key: bytes, payload: bytes | None, action: Action
) -> list[tuple[str, bytes]]:
    extras = []
    if action is not Action.TRUNCATE and (isinstance(name, int) or _key_id(key) != name):
        extras.append((headers.ID, orjson.dumps(name)))
    if payload is not None:
        extras.append((headers.PAYLOAD, payload))
    if action is not Action.UPSERT:
        extras.append((headers.ACTION, action.name.lower().encode()))
    return extras


def _key_id(key: bytes) -> Id | None:
    try:
        return text_key_id(key)
    except InputError:
        return None
