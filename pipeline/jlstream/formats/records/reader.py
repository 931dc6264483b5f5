"""A decoded document to its records: plain ones, Debezium's changes and lists of records."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import simdjson

from jlstream.batch import Action, Id, check_id
from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.changes import NO_CONTEXT, ChangeReader, MessageContext
from jlstream.formats.records.decimals import DecimalReader
from jlstream.formats.records.documents import ARRAYS, OBJECTS, DocumentParser, describe, may_nest
from jlstream.formats.records.fields import FieldLayout, follow
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.placeholders import UNAVAILABLE
from jlstream.formats.records.record_lists import RecordList, find_records
from jlstream.formats.records.rows import KeyId, Record, RowReader, read_payload
from jlstream.formats.records.vectors import SparseVector, read_vector
from jlstream.limits import MAX_INPUT_DIM

_PLACEHOLDER_LENGTH = len(UNAVAILABLE)
_UPSERT = Action.UPSERT
_BESIDE_LIST = "beside the list of records"


class RecordReader:
    """Reads documents by one set of field names, on one thread."""

    def __init__(self, options: FieldOptions) -> None:
        self._parser = DocumentParser()
        self._rows = RowReader(options)
        self._items = RowReader(options)
        self._lists: set[tuple[str, ...]] = set()
        self._list_ids: dict[str, None] = {}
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
        is_list = layout.plural or (layout.vector is None and "__deleted" not in document)
        if is_list and (records := self._listed(document, layout, key, flat)) is not None:
            return records
        try:
            has_its_key = context.key_columns and context.key_columns.issubset(document)
            if context.from_debezium or has_its_key or "__deleted" in document:
                return [self.changes.flattened(document, key, context, flat)]
            return [self._rows.read(document, layout, key, flat)]
        except InputError:
            if is_list or (records := self._listed(document, layout, key, flat)) is None:
                raise
            return records

    def begin_list(self, found: RecordList) -> None:
        """Expect the items of a list, one by one, in place of the document that holds them."""
        self._rows.layouts.clear()
        self._rows.warn_once(found.left_out, _BESIDE_LIST)

    def fields_read(self) -> tuple[list[str], list[str], list[str]]:
        """Return the fields that were taken as ids, as vectors and for payloads."""
        layouts = list(self._items.layouts.values())
        layouts += (one for names, one in self._rows.layouts.items() if names not in self._lists)
        ids: dict[str, None] = {}
        vectors, payloads = ids.copy(), ids.copy()
        ids |= self._list_ids
        for layout in (one for one in layouts if one.vector is not None):
            ids |= dict.fromkeys([".".join(layout.id)] if layout.id else [])
            vectors[".".join(layout.vector or ["values"])] = None
            own = [".".join(layout.payload)] if layout.payload else []
            payloads |= dict.fromkeys([*(layout.others if layout.joined or not own else ()), *own])
        return list(ids), list(vectors), list(payloads)

    def _listed(
        self, document: Any, layout: FieldLayout, key: KeyId, flat: bool
    ) -> list[Record] | None:
        found = find_records(document, self._rows.options)
        if found is None or found.keyed:
            return None
        self._rows.warn_once(found.left_out, _BESIDE_LIST)
        if (names := tuple(document)) in self._rows.layouts:
            self._lists.add(names)
        has_own_id = layout.id and not isinstance(follow(document, layout.id), OBJECTS + ARRAYS)
        name = self._rows.id(document, layout, key) if has_own_id else key and key()
        records, items, own_id = [], list(found.items), ".".join(layout.id or ())
        for position, item in enumerate(items):
            if not isinstance(item, OBJECTS):
                raise InputError(f"item {position} is {describe(item)}, expected an object")
            layout = self._items.layout(item)
            if "id" not in item and not {"object", "index"}.isdisjoint(layout.others):
                layout = layout._replace(others=item_fields(item, layout.others))
                if (names := tuple(item)) in self._items.layouts:
                    self._items.layouts[names] = layout
            index = item.get("index")
            part = name
            if name is not None and len(items) > 1:
                part = f"{name}:{index if type(index) is int else position}"
            if has_own_id and not layout.id:
                self._list_ids[own_id] = None
            record = self._items.read(item, layout, None if part is None else _given(part), flat)
            if record[1] is None or isinstance(record[1], SparseVector):
                raise InputError(f"item {position} has no dense vector; send it on its own")
            records.append(record)
        return records


def item_fields(item: Any, names: Iterable[str]) -> tuple[str, ...]:
    """Leave out what OpenAI's items say of themselves."""
    is_openai = "id" not in item and "embedding" in item
    is_openai &= item.get("object", "embedding") == "embedding"
    is_openai &= type(item.get("index", 0)) is int
    return tuple(name for name in names if not (is_openai and name in ("object", "index")))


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
