"""Payloads from sources that have more types than JSON: Avro, Parquet and NumPy."""

import base64
import datetime
from decimal import Decimal
from typing import Any

from jlstream.batch import encode_payload
from jlstream.errors import InputError
from jlstream.limits import MAX_PAYLOAD_DEPTH


def encode_fields(fields: Any) -> bytes | None:
    """Return a payload as JSON, spelling the values that JSON lacks as `json_ready` does."""
    try:
        return encode_payload(fields)
    except InputError:
        return encode_payload(json_ready(fields))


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
        case datetime.timedelta():
            return value.total_seconds()
        case datetime.date() | datetime.time():
            return value.isoformat()
    return value
