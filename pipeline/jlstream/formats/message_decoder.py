"""Kafka messages to batches."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
import orjson

from jlstream.batch import (
    Action,
    Batch,
    Id,
    LogPlace,
    Rejected,
    RowChange,
    check_id,
    encode_payload,
)
from jlstream.errors import InputError
from jlstream.formats import headers
from jlstream.formats.options import DecodeOptions, FieldOptions, VectorConstraints
from jlstream.formats.raw_batch import BatchAssembler, RawBatch, read_each
from jlstream.formats.records.changes import NO_CONTEXT, MessageContext
from jlstream.formats.records.documents import check_size
from jlstream.formats.records.ids import (
    integer_key_id,
    json_key,
    key_columns,
    plain_key_ids,
    structured_key_id,
    text_key_id,
)
from jlstream.formats.records.reader import RecordReader
from jlstream.formats.records.rows import KeyId, Record
from jlstream.formats.records.vectors import from_bytes
from jlstream.formats.registry.reader import JsonText, SchemaReader
from jlstream.limits import MAX_INPUT_DIM

Headers = Sequence[tuple[str, bytes | None]]

_RAW_TYPES: dict[str, np.dtype[Any]] = {
    "float16": np.dtype("<f2"),
    "float32": np.dtype("<f4"),
    "float64": np.dtype("<f8"),
}


class MessageLike(Protocol):
    """A Kafka record, of whichever client."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def topic(self) -> str: ...
    @property
    def partition(self) -> int: ...
    @property
    def offset(self) -> int: ...
    @property
    def headers(self) -> Headers: ...


class MessageDecoder:
    """Decodes the messages of one source, on one thread. A bad record is never raised."""

    def __init__(self, options: DecodeOptions, expected: VectorConstraints) -> None:
        self._options = options
        self._assembler = BatchAssembler(expected)
        self._reader = RecordReader(options)
        self._plain_reader = RecordReader(FieldOptions())
        self._raw_type = _RAW_TYPES.get(options.format)
        self._schemas = SchemaReader(options)

    @property
    def input_dim(self) -> int | None:
        """The expected length, or else the commonest in the first batch that had vectors."""
        return self._assembler.input_dim

    @property
    def batch_limit(self) -> int:
        """The most messages to decode at once: a sparse one grows to a whole row."""
        return self._assembler.batch_limit

    def pass_over(self, truncate: LogPlace | None) -> None:
        """From now on, give no records for this truncate or the events that it undid."""
        self._reader.changes.truncated = truncate

    def decode(self, messages: Sequence[MessageLike]) -> Batch:
        """Return the records in message order. After RegistryUnavailableError, call again."""
        return self.trace(messages)[0]

    def trace(self, messages: Sequence[MessageLike]) -> tuple[Batch, Sequence[int]]:
        """Decode, and tell also from which message each record came."""
        self._schemas.forget_missing()
        raw = self._read_raw_floats(messages)
        if raw is None:
            raw = read_each(messages, self._records, partial(_reject, messages))
            _name_by_place(raw, messages)
        return self._assembler.assemble(raw)

    def _read_raw_floats(self, messages: Sequence[MessageLike]) -> RawBatch | None:
        """Read raw floats of one length with one copy, or return None to go one by one."""
        if self._raw_type is None or self._options.key_format != "text":
            return None
        values: list[Any] = [message.value for message in messages]
        if not all(values) or len(sizes := set(map(len, values))) != 1:
            return None
        width, spare = divmod(sizes.pop(), self._raw_type.itemsize)
        if spare or width > MAX_INPUT_DIM or width != (self.input_dim or width):
            return None
        ids: list[Any] | None = plain_key_ids([message.key for message in messages])
        if ids is None:
            return None
        payloads: list[bytes | None] = [None] * len(ids)
        try:
            for row, message in enumerate(messages):
                for name, text in message.headers or ():
                    if name == headers.ID:
                        ids[row] = _header_id(text)
                    elif name == headers.PAYLOAD:
                        payloads[row] = _header_payload(text)
                    elif name in (headers.ACTION, headers.CHANGE, headers.PLAIN):
                        return None
        except InputError:
            return None
        matrix = np.frombuffer(b"".join(values), self._raw_type).reshape(-1, width)
        braces = np.flatnonzero(matrix.view(np.uint8)[:, 0] == ord("{"))
        if any(_is_json(values[row]) for row in braces):
            return None
        return RawBatch(ids, matrix, partial(_reject, messages), payloads)

    def _records(self, message: MessageLike) -> list[Record]:
        extras = dict(message.headers) if message.headers else {}
        records = self._read(message, extras)
        if headers.CHANGE in extras:
            return [_relayed_change(record, extras) for record in records]
        return records

    def _read(self, message: MessageLike, extras: dict[str, bytes | None]) -> list[Record]:
        value, context = message.value, NO_CONTEXT
        key: KeyId = partial(self._key_id, message.key, extras) if message.key else None
        if headers.ID in extras:
            key = partial(_header_id, extras[headers.ID])
        elif self._raw_type is None and (extras or (message.key or b" ")[0] in b"{\0\1"):
            context = self._context(message, extras)
        if value is None:
            return self._reader.changes.tombstone(key, context)
        if headers.PLAIN in extras:
            return self._plain_reader.read_json(value, key)
        if self._raw_type is not None:
            return [_raw_record(value, self._raw_type, key, extras)]
        if value[:1] == b"{" and not extras and self._options.format == "json":  # The usual case.
            return self._reader.read_json(value, key, context)
        datum = self._schemas.read_value(value, extras)
        if isinstance(datum, JsonText):
            return self._reader.read_json(datum.text, key, context)
        return self._reader.read(datum, key, context)

    def _context(self, message: MessageLike, extras: dict[str, bytes | None]) -> MessageContext:
        columns: frozenset[str] = frozenset()
        if message.key and self._options.key_format == "text":
            with suppress(InputError):  # It is raised again if the key is needed.
                key = self._schemas.read_key(message.key, extras)
                columns = frozenset(
                    key_columns(json_key(key.text) if isinstance(key, JsonText) else key)
                )
        from_debezium = any(name.startswith("__debezium.") for name in extras)
        if not (columns or from_debezium):
            return NO_CONTEXT
        key_change = "__debezium.oldkey" in extras or "__debezium.newkey" in extras
        return MessageContext(message.topic, columns, from_debezium, key_change)

    def _key_id(self, key: bytes, extras: dict[str, bytes | None]) -> Id:
        if self._options.key_format == "integer":
            return integer_key_id(key)
        datum = self._schemas.read_key(key, extras)
        if isinstance(datum, JsonText):
            return text_key_id(datum.text, self._options.id_field)
        return structured_key_id(datum, self._options.id_field)


def _relayed_change(record: Record, extras: dict[str, bytes | None]) -> Record:
    name, vector, payload, action = record
    if action is Action.DELETE and headers.PAYLOAD in extras:
        payload = _header_payload(extras[headers.PAYLOAD])
    match _header_json(headers.CHANGE, extras[headers.CHANGE]):
        case {
            "unchanged": list(fields),
            "null_vector": bool(null),
            "knows_old_row": bool(knows),
            "key_change": None | str() as moved,
        } if isinstance(action, Action):
            change = RowChange(action, tuple(map(str, fields)), null, knows, moved)
            return name, vector, payload, change
    raise InputError(f"the header {headers.CHANGE} is not as a relay writes it")


def _raw_record(
    value: bytes, dtype: np.dtype[Any], key: KeyId, extras: dict[str, bytes | None]
) -> Record:
    action = extras.get(headers.ACTION)
    if action == b"truncate":
        return "", None, None, Action.TRUNCATE
    payload = _header_payload(extras[headers.PAYLOAD]) if headers.PAYLOAD in extras else None
    if action == b"keep_vector" and key is not None:
        return key(), None, payload, Action.KEEP_VECTOR
    if not value:
        raise InputError("the value is empty")
    check_size(value)
    if _is_json(value):
        raise InputError(f"the value is JSON, not {dtype.name} values; set `format: json`")
    return key and key(), from_bytes(value, dtype), payload, Action.UPSERT


def _is_json(value: bytes) -> bool:
    """Tell whether a value is a JSON object, whose text would pass for finite floats."""
    if not value.startswith(b'{"') or len(value) <= 8:
        return False
    try:
        orjson.loads(value)
    except orjson.JSONDecodeError:
        return False
    return True


def _header_id(text: bytes | None) -> Id:
    if text and text.isdigit() and len(text) < 19:
        return int(text)
    return check_id(_header_json(headers.ID, text))


def _header_payload(text: bytes | None) -> bytes | None:
    return encode_payload(_header_json(headers.PAYLOAD, text))


def _header_json(name: str, text: bytes | None) -> object:
    check_size(text or b"")
    try:
        return orjson.loads(text or b"")
    except orjson.JSONDecodeError:
        raise InputError(f"the header {name} is not JSON") from None


def _place(message: MessageLike) -> str:
    return f"{message.topic}[{message.partition}]@{message.offset}"


def _name_by_place(raw: RawBatch, messages: Sequence[MessageLike]) -> None:
    """Give a record with neither id nor key its place, which is the same on every reading."""
    if None not in raw.ids or raw.origins is None:
        return
    origins, first = raw.origins, 0
    for row, origin in enumerate(origins):
        first = first if origins[first] == origin else row
        if raw.ids[row] is None:
            several = row > first or origin in origins[row + 1 : row + 2]
            raw.ids[row] = _place(messages[origin]) + (f":{row - first}" if several else "")


def _reject(messages: Sequence[MessageLike], index: int, cause: str) -> Rejected:
    message = messages[index]
    origin = (message.topic, message.partition, message.offset)
    extras = tuple(message.headers or ())
    return Rejected(_place(message), cause, message.value, message.key, extras, origin)
