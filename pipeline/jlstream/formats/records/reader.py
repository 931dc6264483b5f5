"""A decoded document to its records: plain ones, Debezium's changes and OpenAI's responses."""

import base64
from collections.abc import Callable
from typing import Any

import numpy as np
import simdjson

from jlstream.batch import Action, Id, check_id, encode_payload
from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.documents import (
    ARRAYS,
    OBJECTS,
    DocumentParser,
    describe,
    may_nest,
    parse_slowly,
    thaw,
)
from jlstream.formats.records.fields import FieldLayout, find_layout, follow, listed
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.payloads import encode_fields
from jlstream.formats.records.vectors import SparseVector, Values, read_vector
from jlstream.limits import MAX_INPUT_DIM

Record = tuple[Id | None, Values | None, bytes | None, Action]
"""Id, vector, payload and action. The source names a record whose id is None."""

KeyId = Callable[[], Id] | None
"""Gives the id in the message's key, if it has one. A key that is not needed is never read."""

UNAVAILABLE = "__debezium_unavailable_value"
_UNAVAILABLE_BYTES = UNAVAILABLE.encode()
# Debezium spells its placeholder in the column's own type.
_PLACEHOLDERS = (
    UNAVAILABLE,
    _UNAVAILABLE_BYTES,
    base64.b64encode(_UNAVAILABLE_BYTES).decode(),
    [UNAVAILABLE],
    list(_UNAVAILABLE_BYTES),
)
_PLACEHOLDER_LENGTH = len(UNAVAILABLE)
_UPSERT = Action.UPSERT
_MAX_CACHED = 256  # Records choose their field names, so the cache of layouts needs a bound.


class RecordReader:
    """Reads documents by one set of field names, on one thread."""

    def __init__(self, options: FieldOptions) -> None:
        self._options = options
        self._parser = DocumentParser()
        self._layouts: dict[tuple[str, ...], FieldLayout] = {}

    def read_json(self, text: bytes, key: KeyId = None) -> list[Record]:
        """Return the records of JSON text, or raise InputError."""
        document, flat = self._parser.parse(text), not may_nest(text)
        if flat and type(document) is simdjson.Object:
            layout = self._layouts.get(tuple(document))
            if layout and layout.shallow and (record := _quickly(document, layout, key)):
                return [record]
        return self.read(document, key, flat=flat)

    def read(self, document: Any, key: KeyId = None, *, flat: bool = False) -> list[Record]:
        """Return the records of a document, or raise InputError."""
        if isinstance(document, OBJECTS):
            layout = self._layout(document)
            if layout.wrapped:
                return self._unwrap(document, layout, key, flat)
            return [self._plain(document, layout, key, flat)]
        if document is None:
            return [deletion(key)]
        return [(key and key(), read_vector(document, flat), None, _UPSERT)]

    def _layout(self, document: Any) -> FieldLayout:
        names = tuple(document)
        layout = self._layouts.get(names)
        if layout is None:
            layout = find_layout(names, self._options)
            if len(self._layouts) < _MAX_CACHED and sum(map(len, names)) < 4096:
                self._layouts[names] = layout
        return layout

    def _plain(self, document: Any, layout: FieldLayout, key: KeyId, flat: bool) -> Record:
        if layout.vector is None:
            wanted = f" {self._options.vector_field!r}" if self._options.vector_field else ""
            raise InputError(
                f"no vector{wanted} among the fields {listed(list(document))}; set vector_field"
            )
        name = self._id(document, layout, key)
        value = follow(document, layout.vector)
        payload = _payload(document, layout)
        if _is_unavailable(value):
            if name is None:
                raise InputError("the record keeps its old vector, but has no id")
            return name, None, payload, Action.KEEP_VECTOR
        return name, read_vector(value, flat), payload, _UPSERT

    def _id(self, document: Any, layout: FieldLayout, key: KeyId) -> Id | None:
        if layout.id and (value := follow(document, layout.id)) is not None:
            return read_id(value)
        if key is None and self._options.id_field:
            raise InputError(
                f"no id {self._options.id_field!r} among the fields {listed(list(document))}"
            )
        return key and key()

    def _unwrap(self, document: Any, layout: FieldLayout, key: KeyId, flat: bool) -> list[Record]:
        if "schema" in document and "payload" in document and layout.vector is None:
            inner = document["payload"]
            if not (isinstance(inner, OBJECTS) and "schema" in inner and "payload" in inner):
                return self.read(inner, key, flat=flat)
        if str(document.get("__deleted")).lower() == "true":
            return [self._deleted(document, key)]
        if "op" in document and (layout.vector is None or "after" in document):
            return self._change(document, key, flat)
        if layout.vector is None and (items := _listed_items(document)) is not None:
            return self._items(items, self._id(document, layout, key), flat)
        return [self._plain(document, layout, key, flat)]

    def _change(self, event: Any, key: KeyId, flat: bool) -> list[Record]:
        operation = event["op"]
        if operation == "t":
            return [("", None, None, Action.TRUNCATE)]
        if operation == "m":  # A logical decoding message changes no row.
            return []
        if operation == "d":
            return [self._deleted(_row(event.get("before")) or {}, key)]
        if operation not in ("c", "r", "u"):
            raise InputError(f"op is {describe(operation)}, expected c, r, u, d or t")
        if (row := _row(event.get("after"))) is None:
            raise InputError(f"op is {operation!r}, but `after` holds no row")
        return [self._plain(row, self._row_layout(row, key), key, flat)]

    def _deleted(self, row: Any, key: KeyId) -> Record:
        name = self._id(row, self._row_layout(row, key), key)
        if name is None:
            raise InputError("the deleted row has no id; set id_field")
        return name, None, None, Action.DELETE

    def _row_layout(self, row: Any, key: KeyId) -> FieldLayout:
        """The key names a table's row: it is the primary key, and all that a tombstone has."""
        layout = self._layout(row)
        if key is None or not layout.id or self._options.id_field:
            return layout
        if str(key()) == str(follow(row, layout.id)):
            return layout  # The column has the id's type too.
        return layout._replace(id=None, others=(*layout.id, *layout.others))

    def _items(self, items: Any, name: Id | None, flat: bool) -> list[Record]:
        records = []
        for position, item in enumerate(items):
            if not isinstance(item, OBJECTS):
                raise InputError(f"item {position} is {describe(item)}, expected an object")
            layout = self._layout(item)
            if layout.vector == ("embedding",):
                others = tuple(other for other in layout.others if other not in ("object", "index"))
                layout = layout._replace(others=others)
            index = item.get("index")
            part = name
            if name is not None and len(items) > 1:
                part = f"{name}:{index if type(index) is int else position}"
            record = self._plain(item, layout, None if part is None else _given(part), flat)
            if record[1] is None or isinstance(record[1], SparseVector):
                raise InputError(f"item {position} has no dense vector; send it on its own")
            records.append(record)
        return records


def _quickly(document: Any, layout: Any, key: KeyId) -> Record | None:
    """Return what `_plain` would for the usual message, in few calls; None for any other."""
    name = document[layout.id[0]] if layout.id else key and key()
    array = document[layout.vector[0]]
    if name is None or type(array) is not simdjson.Array:
        return None
    if not 1 < (length := len(array)) <= MAX_INPUT_DIM or length == _PLACEHOLDER_LENGTH:
        return None
    try:
        vector = np.frombuffer(array.as_buffer(of_type="d"))
    except TypeError:
        return None
    if type(name) is str:
        check_id(name)
    elif type(name) is not int:  # simdjson takes no integer beyond 64 bits.
        return None
    payload = _payload(document, layout) if layout.payload or layout.others else None
    return name, vector, payload, _UPSERT


def deletion(key: KeyId) -> Record:
    """Return the record of a null value."""
    if key is None:
        raise InputError("the value is null, and there is no key to delete")
    return key(), None, None, Action.DELETE


def _given(name: Id) -> KeyId:
    return lambda: read_id(name)


def _is_unavailable(value: Any) -> bool:
    if isinstance(value, ARRAYS):
        return len(value) in (1, _PLACEHOLDER_LENGTH) and thaw(value) in _PLACEHOLDERS
    return isinstance(value, str | bytes) and value in _PLACEHOLDERS


def _row(value: Any) -> Any:
    if isinstance(value, str):  # MongoDB's connector sends the document as text.
        value = parse_slowly(value)
    return value if isinstance(value, OBJECTS) else None


def _listed_items(document: Any) -> Any:
    """Return the list of an OpenAI response or batch line, or of a bulk upsert."""
    body = follow(document, ("response", "body")) or document
    for error in (document.get("error"), follow(body, ("error",))):
        if error is not None:
            message = follow(error, ("message",)) or error
            shown = repr(message[:200]) if isinstance(message, str) else describe(message)
            raise InputError(f"the request failed with the error {shown}")
    for name in ("data", "points", "vectors"):
        items = follow(body, (name,))
        if isinstance(items, ARRAYS) and len(items) and isinstance(items[0], OBJECTS):
            return items
    return None


def _payload(document: Any, layout: FieldLayout) -> bytes | None:
    if layout.payload:
        value = follow(document, layout.payload)
        if isinstance(value, simdjson.Object):
            return encode_payload(value.as_dict())
        if isinstance(value, str) and value.startswith("{"):  # A JSON column arrives as text.
            value = parse_slowly(value)
        return None if value == UNAVAILABLE else encode_fields(thaw(value))
    if not layout.others:
        return None
    fields = {name: thaw(document.get(name)) for name in layout.others if name != "__deleted"}
    return encode_fields({name: v for name, v in fields.items() if v != UNAVAILABLE} or None)
