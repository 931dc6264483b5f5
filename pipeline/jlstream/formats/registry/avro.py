"""Avro in the Schema Registry's wire format: a zero byte, a schema id, then the datum."""

import json
from io import BytesIO
from pathlib import Path
from typing import Any

from jlstream.errors import InputError, OptionError, import_extra
from jlstream.formats.options import DecodeOptions
from jlstream.formats.records.documents import check_size
from jlstream.formats.records.payloads import json_ready
from jlstream.formats.registry.client import SchemaRegistryClient

_PREFIX_BYTES = 5
_MAX_CACHED = 1024  # Records name their schemas, so the cache needs a bound.


class AvroReader:
    """Decodes values and keys, by schemas from a registry or by the one in a file.

    Its caches have no lock: it belongs to one `MessageDecoder`, and so to one thread.
    """

    def __init__(self, options: DecodeOptions) -> None:
        self._avro = import_extra("fastavro", extra="avro", feature="Reading Avro")
        url = options.schema_registry_url
        self._registry = SchemaRegistryClient(url, options) if url else None
        self._fixed = self._load(options.schema_file) if options.schema_file else None
        self._schemas: dict[int, Any] = {}
        self._missing: dict[int, str] = {}

    def forget_missing(self) -> None:
        """Ask again for schemas that the registry did not have: it may have been behind."""
        self._missing.clear()

    def read(self, value: bytes) -> Any:
        """Return a datum in the types that JSON has, but for bytes."""
        check_size(value)
        if len(value) < _PREFIX_BYTES or value[0] != 0:
            raise InputError("not Avro in the Schema Registry format: no zero byte and schema id")
        schema = self._schema(int.from_bytes(value[1:_PREFIX_BYTES], "big"))
        stream = BytesIO(value[_PREFIX_BYTES:])
        try:
            datum = self._avro.schemaless_reader(stream, schema)
        except Exception as error:  # Damaged data raises whatever the step in hand happens to.
            raise InputError(f"the value does not fit its Avro schema: {error!r:.100}") from None
        if stream.read(1):
            raise InputError("the value does not fit its Avro schema: bytes are left over")
        return datum

    def read_key(self, key: bytes) -> Any:
        """Return the datum of a key, which has a schema of its own."""
        if self._registry is None:
            raise InputError("the key is Avro, whose schema is unknown; set schema_registry_url")
        return json_ready(self.read(key))

    def _schema(self, schema_id: int) -> Any:
        if self._registry is None:
            return self._fixed
        if schema_id in self._missing:
            raise InputError(self._missing[schema_id])
        if schema_id not in self._schemas:
            if len(self._schemas) >= _MAX_CACHED:
                self._schemas.clear()
            try:
                self._schemas[schema_id] = self._parse(self._registry.schemas(schema_id))
            except InputError as error:
                self._missing[schema_id] = str(error)
                raise
        return self._schemas[schema_id]

    def _load(self, path: Path) -> Any:
        try:
            return self._parse([path.read_bytes()])
        except (OSError, InputError) as error:
            raise OptionError("source.schema_file", f"cannot be used: {error}") from None

    def _parse(self, texts: list[str] | list[bytes]) -> Any:
        named: dict[str, Any] = {}
        try:
            schemas = [self._avro.parse_schema(json.loads(text), named) for text in texts]
        except Exception as error:  # As above.
            raise InputError(f"the Avro schema is not valid: {error!r:.100}") from None
        for schema in (*schemas, *named.values()):
            _refuse_endless_arrays(schema, named)
        return schemas[-1]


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
