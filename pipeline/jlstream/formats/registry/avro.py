"""Avro schemas, and the data that they describe."""

import json
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from jlstream.errors import InputError, import_extra
from jlstream.formats.records.decimals import unscaled


class AvroSchema:
    """A parsed schema. `texts` has it last, after those that it refers to."""

    def __init__(self, texts: Sequence[str | bytes]) -> None:
        self._avro = import_extra("fastavro", extra="avro", feature="Reading Avro")
        named: dict[str, Any] = {}
        try:
            schemas = [self._avro.parse_schema(json.loads(text), named) for text in texts]
        except Exception as error:  # Damaged input raises whatever the step in hand happens to.
            raise InputError(f"the Avro schema is not valid: {error!r:.100}") from None
        for schema in (*schemas, *named.values()):
            _refuse_endless_arrays(schema, named)
        self._schema = schemas[-1]
        self._has_scaled = "io.debezium.data.VariableScaleDecimal" in named

    def read(self, body: bytes) -> Any:
        """Return a datum."""
        stream = BytesIO(body)
        try:
            datum = self._avro.schemaless_reader(stream, self._schema)
        except Exception as error:  # As above.
            raise InputError(f"the value does not fit its Avro schema: {error!r:.100}") from None
        if stream.read(1):
            raise InputError("the value does not fit its Avro schema: bytes are left over")
        return _with_decimals(datum) if self._has_scaled else datum


def _with_decimals(datum: Any) -> Any:
    """Debezium writes a `numeric` that has no stated scale as a record."""
    match datum:
        case {"scale": int(scale), "value": bytes(digits)} if len(datum) == 2:
            return unscaled(digits, scale)
        case dict():
            return {name: _with_decimals(value) for name, value in datum.items()}
        case [dict(), *_]:
            return [_with_decimals(item) for item in datum]
    return datum


def _refuse_endless_arrays(schema: Any, named: dict[str, Any]) -> None:
    """Refuse arrays of items that take no bytes: a tiny record could claim 2^63 of them."""
    if isinstance(schema, list):
        for branch in schema:
            _refuse_endless_arrays(branch, named)
    elif isinstance(schema, dict):
        if schema.get("type") == "array" and _takes_no_bytes(schema["items"], named, set()):
            raise InputError("the Avro schema has an array of empty items")
        parts = [schema.get(name) for name in ("type", "items", "values", "fields")]
        _refuse_endless_arrays(parts, named)


def _takes_no_bytes(schema: Any, named: dict[str, Any], seen: set[str]) -> bool:
    if isinstance(schema, str):
        if schema in named and schema not in seen:
            return _takes_no_bytes(named[schema], named, seen | {schema})
        return schema == "null"
    if not isinstance(schema, dict):
        return False
    if "fields" in schema:
        return all(_takes_no_bytes(field["type"], named, seen) for field in schema["fields"])
    return schema.get("size") == 0 or schema.get("type") == "null"
