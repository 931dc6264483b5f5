"""Kafka Connect's decimals, which its JSON holds as base64 that only the schema explains."""

import base64
from decimal import Decimal
from typing import Any

from jlstream.errors import InputError
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe, thaw
from jlstream.formats.records.fields import follow
from jlstream.formats.records.payloads import json_ready
from jlstream.limits import MAX_PAYLOAD_DEPTH

_FIXED_SCALE = "org.apache.kafka.connect.data.Decimal"
_OWN_SCALE = "io.debezium.data.VariableScaleDecimal"
_MAX_BYTES = 1 << 16  # PostgreSQL's longest numeric has 147,455 digits, or 61,230 bytes.
_MAX_CACHED = 64  # Records bring their schemas, so the cache needs a bound.

_Places = dict[str, "_Places"] | list["_Places"] | int | str | None
"""Where decimals are: by field, in an array's items, here at this scale or its own, or nowhere."""


def unscaled(digits: bytes, scale: int) -> Decimal:
    """Return the number that Java's BigDecimal writes as these bytes and this scale."""
    if len(digits) > _MAX_BYTES or abs(scale) > 8 * _MAX_BYTES:
        raise InputError(f"a decimal of {len(digits)} bytes and scale {scale} is too large")
    sign, figures, _ = Decimal(int.from_bytes(digits, "big", signed=True)).as_tuple()
    return Decimal((sign, figures, -scale))


class DecimalReader:
    """Turns decimals to numbers, on one thread. `id_field` stays as the message's key spells it."""

    def __init__(self, id_field: str | None) -> None:
        self._id_field = id_field
        self._cached: dict[int, _Places] = {}

    def read(self, schema: Any, payload: Any) -> Any:
        """Return the payload of a message that has its schema beside it."""
        if not hasattr(schema, "mini"):
            return _converted(payload, self._find(schema))
        if (name := hash(schema.mini)) not in self._cached:
            if len(self._cached) >= _MAX_CACHED:
                self._cached.clear()
            self._cached[name] = self._find(thaw(schema))
        return _converted(payload, self._cached[name])

    def _find(self, schema: Any, depth: int = 0) -> _Places:
        if not isinstance(schema, dict) or depth > MAX_PAYLOAD_DEPTH:
            return None
        if schema.get("name") == _OWN_SCALE:
            return _OWN_SCALE
        if schema.get("name") == _FIXED_SCALE:
            try:
                return int(follow(schema, ("parameters", "scale")))
            except (TypeError, ValueError, OverflowError):
                raise InputError("the schema has a decimal without a scale") from None
        if (items := self._find(schema.get("items"), depth + 1)) is not None:
            return [items]
        fields = schema.get("fields")
        found: dict[str, _Places] = {
            str(field.get("field")): places
            for field in (fields if isinstance(fields, list) else ())
            if (places := self._find(field, depth + 1)) is not None
        }
        found.pop(self._id_field or "", None)
        return found or None


def _converted(value: Any, places: _Places) -> Any:
    if isinstance(places, dict) and isinstance(value, OBJECTS):
        return {name: _converted(value[name], places.get(name)) for name in value}
    if isinstance(places, list) and isinstance(value, ARRAYS):
        return [_converted(item, places[0]) for item in value]
    if isinstance(places, int) and isinstance(value, str):  # Else it is a number already.
        return _number(value, places)
    if places == _OWN_SCALE and isinstance(value, OBJECTS):
        return _number(value.get("value"), value.get("scale"))
    return value


def _number(text: Any, scale: Any) -> Any:
    try:
        return json_ready(unscaled(base64.b64decode(text, validate=True), int(scale)))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the decimal {describe(text)} is not base64 with a scale") from None
