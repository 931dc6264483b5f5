"""Ids from text that has no types: Kafka keys and table cells."""

import re
from collections.abc import Sequence
from typing import Any
from uuid import UUID

import orjson

from jlstream.batch import Id, check_id
from jlstream.errors import InputError
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe
from jlstream.formats.records.fields import follow, split_path
from jlstream.limits import MAX_ID_BYTES

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_MAX_KEY_BYTES = 16 * MAX_ID_BYTES  # Room for Kafka Connect's schema around an id.


def typed(text: str) -> Id:
    """Return an integer where `text` spells one in the one usual way: 7, but not 007."""
    if _INTEGER.fullmatch(text) and -(1 << 63) <= (number := int(text)) < 1 << 64:
        return number
    return text


def read_id(value: object) -> Id:
    """Return the id that a field holds."""
    if isinstance(value, OBJECTS + ARRAYS):
        raise InputError(
            f"the id is {describe(value)}; set id_field to the path of a string or an integer"
        )
    return check_id(str(value) if isinstance(value, UUID) else value)


def json_key(key: bytes) -> Any:
    """Return what a key holds if it is a JSON object or string, else None."""
    if len(key) > _MAX_KEY_BYTES:
        raise InputError(f"the key has {len(key)} bytes, above the limit of {MAX_ID_BYTES}")
    try:
        return orjson.loads(key) if key.startswith((b"{", b'"')) else None
    except orjson.JSONDecodeError:
        return None


def key_columns(key: Any) -> dict[str, Any]:
    """Return the fields of a decoded key, if it has any."""
    key = _without_schema(key)
    items = key.items() if isinstance(key, dict) else ()
    return {name: value for name, value in items if not name.startswith("__dbz__")}


def _without_schema(key: Any) -> Any:
    return key["payload"] if isinstance(key, dict) and key.keys() == {"schema", "payload"} else key


def text_key_id(key: bytes, id_field: str | None = None) -> Id:
    """Return the id that a key names: its text, or what it holds if it is JSON."""
    if (held := json_key(key)) is not None:
        return structured_key_id(held, id_field)
    try:
        if b"\0" not in key:
            return check_id(key.decode())
    except UnicodeDecodeError:
        pass
    raise InputError("the key is not text; for Java's binary integers set `key_format: integer`")


def integer_key_id(key: bytes) -> int:
    """Return the number that Kafka's IntegerSerializer or LongSerializer wrote."""
    if len(key) not in (4, 8):
        raise InputError(f"the key has {len(key)} bytes, expected an integer of 4 or 8")
    return int.from_bytes(key, "big", signed=True)


def structured_key_id(key: Any, id_field: str | None) -> Id:
    """Return the id in a decoded key. A key of several columns is named by its sorted JSON."""
    columns, key = key_columns(key), _without_schema(key)
    if not isinstance(key, dict):
        return read_id(key)
    if id_field and (named := key.get(id_field, follow(key, split_path(id_field)))) is not None:
        return read_id(named)
    if len(columns) == 1:
        return read_id(*columns.values())
    try:
        return check_id(orjson.dumps(columns, default=str, option=orjson.OPT_SORT_KEYS).decode())
    except TypeError:
        raise InputError("the key nests too deeply to be an id") from None


def plain_key_ids(keys: Sequence[Any]) -> list[str] | None:
    """Return what `text_key_id` gives for each key, at once, if all are ordinary text."""
    if not all(keys) or max(map(len, keys)) > MAX_ID_BYTES:
        return None
    joined = b"\0".join(keys)
    if b"{" in joined or b'"' in joined:
        return None
    try:
        ids = joined.decode().split("\0")
    except UnicodeDecodeError:
        return None
    return ids if len(ids) == len(keys) else None
