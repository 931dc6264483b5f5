"""Payloads from tables, and from sources that have more types than JSON."""

import ast
import base64
import datetime
import warnings
from decimal import Decimal
from typing import Any
from uuid import UUID

from jlstream.batch import encode_payload
from jlstream.errors import InputError
from jlstream.formats.records.documents import parse_slowly
from jlstream.limits import MAX_PAYLOAD_DEPTH

_MAX_LITERAL_CHARACTERS = 1 << 18  # Python's parser takes many times a text's size in memory.


def encode_fields(fields: Any) -> bytes | None:
    """Return a payload as JSON, spelling the values that JSON lacks as `json_ready` does."""
    try:
        return encode_payload(fields)
    except InputError:
        return encode_payload(json_ready(fields))


def row_payload(fields: dict[str, Any], payload_column: str | None) -> bytes | None:
    """Return a row's labels as its payload, joined by the object in its payload column."""
    held = fields.get(payload_column or "")
    if isinstance(held, str) and held.startswith("{"):
        held = _object_in(held) or held
    if payload_column and (isinstance(held, dict) or held in ("", "{}")):
        del fields[payload_column]
    present = {name: value for name, value in fields.items() if value is not None}
    return encode_fields((present | held if isinstance(held, dict) else present) or None)


def _object_in(text: str) -> dict[str, Any] | None:
    try:
        value = parse_slowly(text)
    except InputError:
        if len(text) > _MAX_LITERAL_CHARACTERS:
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(text)  # pandas writes a dict as Python prints it.
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return None
    return value if isinstance(value, dict) else None


def json_ready(value: Any, depth: int = 0) -> Any:
    """Turn bytes to base64, decimals to numbers and durations to seconds, at any depth."""
    if depth > MAX_PAYLOAD_DEPTH:
        raise InputError(f"the payload nests deeper than the limit of {MAX_PAYLOAD_DEPTH} levels")
    match value:
        case dict():
            return {str(name): json_ready(item, depth + 1) for name, item in value.items()}
        case list() | tuple():
            return [json_ready(item, depth + 1) for item in value]
        case bytes():
            return base64.b64encode(value).decode()
        case Decimal():
            whole = value.is_finite() and value == value.to_integral() and abs(value) < 1 << 63
            return int(value) if whole else float(value)
        case UUID():
            return str(value)
        case datetime.timedelta():
            return value.total_seconds()
        case datetime.date() | datetime.time():
            return value.isoformat()
    return value
