"""A decoded document to its records: plain ones, Debezium's changes and OpenAI's responses."""

from typing import Any

import numpy as np
import simdjson

from jlstream.batch import Action, Id, check_id
from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.changes import NO_CONTEXT, ChangeReader, MessageContext
from jlstream.formats.records.decimals import DecimalReader
from jlstream.formats.records.documents import ARRAYS, OBJECTS, DocumentParser, describe, may_nest
from jlstream.formats.records.fields import follow
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.placeholders import UNAVAILABLE
from jlstream.formats.records.rows import KeyId, Record, RowReader, read_payload
from jlstream.formats.records.vectors import SparseVector, read_vector
from jlstream.limits import MAX_INPUT_DIM

_PLACEHOLDER_LENGTH = len(UNAVAILABLE)
_UPSERT = Action.UPSERT


class RecordReader:
    """Reads documents by one set of field names, on one thread."""

    def __init__(self, options: FieldOptions) -> None:
        self._parser = DocumentParser()
        self._rows = RowReader(options)
        self._decimals = DecimalReader(options.id_field)
        self.changes = ChangeReader(self._rows)

    def read_json(
        self, text: bytes, key: KeyId = None, context: MessageContext = NO_CONTEXT
    ) -> list[Record]:
        """Return the records of JSON text, or raise InputError."""
        document, flat = self._parser.parse(text), not may_nest(text)
        if flat and context is NO_CONTEXT and type(document) is simdjson.Object:
            layout = self._rows.layouts.get(tuple(document))
            if layout and layout.shallow and (record := _quickly(document, layout, key)):
                return [record]
        return self.read(document, key, context, flat=flat)

    def read(
        self, document: Any, key: KeyId, context: MessageContext, *, flat: bool = False
    ) -> list[Record]:
        """Return the records of a document, or raise InputError."""
        if document is None:
            return self.changes.tombstone(key, context)
        if not isinstance(document, OBJECTS):
            return [(key and key(), read_vector(document, flat), None, _UPSERT)]
        layout = self._rows.layout(document)
        if layout.wrapped and "__deleted" not in document:
            if "schema" in document and "payload" in document and layout.vector is None:
                inner = document["payload"]
                if not (isinstance(inner, OBJECTS) and "schema" in inner and "payload" in inner):
                    inner = self._decimals.read(document["schema"], inner)
                    return self.read(inner, key, context, flat=flat)
            if "op" in document and (layout.vector is None or "after" in document):
                return self.changes.event(document, key, context, flat)
            if layout.vector is None and (items := _listed_items(document)) is not None:
                return self._items(items, self._rows.id(document, layout, key), flat)
        has_its_key = context.key_columns and context.key_columns.issubset(document)
        if context.from_debezium or has_its_key or "__deleted" in document:
            return [self.changes.flattened(document, key, context, flat)]
        return [self._rows.read(document, layout, key, flat)]

    def _items(self, items: Any, name: Id | None, flat: bool) -> list[Record]:
        records = []
        for position, item in enumerate(items):
            if not isinstance(item, OBJECTS):
                raise InputError(f"item {position} is {describe(item)}, expected an object")
            layout = self._rows.layout(item)
            if layout.vector == ("embedding",):
                others = tuple(other for other in layout.others if other not in ("object", "index"))
                layout = layout._replace(others=others)
            index = item.get("index")
            part = name
            if name is not None and len(items) > 1:
                part = f"{name}:{index if type(index) is int else position}"
            record = self._rows.read(item, layout, None if part is None else _given(part), flat)
            if record[1] is None or isinstance(record[1], SparseVector):
                raise InputError(f"item {position} has no dense vector; send it on its own")
            records.append(record)
        return records


def _quickly(document: Any, layout: Any, key: KeyId) -> Record | None:
    """Return what `RowReader` would for the usual message, in few calls; None for any other."""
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
    if not (layout.payload or layout.others):
        return name, vector, None, _UPSERT
    payload, unchanged = read_payload(document, layout)
    return None if unchanged else (name, vector, payload, _UPSERT)


def _given(name: Id) -> KeyId:
    return lambda: read_id(name)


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
