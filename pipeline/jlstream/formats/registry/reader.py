"""Find a message's schema id, in a header or in its first bytes, and decode it by that schema."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from uuid import UUID

from jlstream.errors import InputError, OptionError, import_extra
from jlstream.formats.options import DecodeOptions
from jlstream.formats.records.documents import check_size
from jlstream.formats.records.payloads import json_ready
from jlstream.formats.registry.avro import AvroSchema
from jlstream.formats.registry.client import RegisteredSchema, SchemaRegistryClient

_PREFIX_BYTES = {b"\0": 5, b"\1": 17}
"""By its first byte: a prefix goes on with a 4-byte number, or with a GUID."""
_MAX_CACHED = 1024  # Records name their schemas, so the cache needs a bound.

_Decode = Callable[[bytes], Any]


class JsonText(NamedTuple):
    """What needs no schema to be read. Of a key, it may be any text."""

    text: bytes


class SchemaReader:
    """Decodes values and keys, by schemas from a registry or by the one in a file.

    Its caches have no lock: it belongs to one `MessageDecoder`, and so to one thread.
    """

    def __init__(self, options: DecodeOptions) -> None:
        url, self._format = options.schema_registry_url, options.format
        if self._format in ("avro", "protobuf"):  # Say at the start what is not installed.
            module = "fastavro" if self._format == "avro" else "google.protobuf"
            import_extra(module, extra=self._format, feature=f"Reading {self._format.title()}")
        self._registry = SchemaRegistryClient(url, options) if url else None
        self._fixed: _Decode = JsonText
        if options.schema_file:
            try:
                self._fixed = AvroSchema([options.schema_file.read_bytes()]).read
            except (OSError, InputError) as error:
                raise OptionError("source.schema_file", f"cannot be used: {error}") from None
        self._schemas: dict[int | UUID, _Decode] = {}
        self._missing: dict[int | UUID, str] = {}

    def forget_missing(self) -> None:
        """Ask again for schemas that the registry did not have: it may have been behind."""
        self._missing.clear()

    def read_value(self, value: bytes, headers: Mapping[str, bytes | None]) -> Any:
        """Return a value's datum, or its `JsonText`."""
        check_size(value)
        if (framed := _split(value, headers, "__value_schema_id")) is None:
            if self._format == "json":
                return JsonText(value)
            raise InputError(
                f"not {self._format.title()} in the Schema Registry format: "
                "no schema id in the first bytes or in a header"
            )
        schema_id, body = framed
        if self._registry:
            return self._schema(self._registry, schema_id)(body)
        if self._format == "json" and body.lstrip()[:1] not in (b"{", b"[", b'"', b"n"):
            raise InputError(
                "not JSON; check the source's format, and for Avro or Protobuf set "
                "schema_registry_url"
            )
        return self._fixed(body)

    def read_key(self, key: bytes, headers: Mapping[str, bytes | None]) -> Any:
        """Return a key's datum in the types that JSON has, or its `JsonText`."""
        if (framed := _split(key, headers, "__key_schema_id")) is None:
            return JsonText(key)
        schema_id, body = framed
        if self._registry:
            datum = self._schema(self._registry, schema_id)(body)
            return datum if isinstance(datum, JsonText) else json_ready(datum)
        if self._format == "avro":
            raise InputError("the key is Avro, whose schema is unknown; set schema_registry_url")
        is_json = body[:1] + body[-1:] in (b"{}", b'""') and len(body) > 3  # No Java long is.
        return JsonText(body if is_json else key)

    def _schema(self, registry: SchemaRegistryClient, schema_id: int | UUID) -> _Decode:
        if schema_id in self._missing:
            raise InputError(self._missing[schema_id])
        if schema_id not in self._schemas:
            if len(self._schemas) >= _MAX_CACHED:
                self._schemas.clear()
            try:
                self._schemas[schema_id] = _parse(registry.schema(schema_id))
            except InputError as error:
                self._missing[schema_id] = str(error)
                raise
        return self._schemas[schema_id]


def _split(
    data: bytes, headers: Mapping[str, bytes | None], header: str
) -> tuple[int | UUID, bytes] | None:
    """Return the schema id and what follows it, or None if there is no id."""
    prefix = headers.get(header)
    start = prefix or data
    size = _PREFIX_BYTES.get(start[:1])
    if size is None or len(start) < size:
        if prefix:
            raise InputError(f"the header {header} holds no schema id")
        return None
    name = start[1:size]
    body = start[size:] + data if prefix else data[size:]  # Protobuf's header holds more.
    return UUID(bytes=name) if start[0] else int.from_bytes(name, "big"), body


def _parse(schema: RegisteredSchema) -> _Decode:
    if schema.kind == "JSON":
        return JsonText
    if schema.kind == "AVRO":
        return AvroSchema(list(schema.texts.values())).read
    if schema.kind == "PROTOBUF":
        import_extra("google.protobuf", extra="protobuf", feature="Reading Protobuf")
        from jlstream.formats.registry.protobuf import ProtobufSchema

        return ProtobufSchema(schema.texts).read
    raise InputError(f"the record's schema is {schema.kind:.20}, not Avro, Protobuf or JSON")
