"""One object, out of any envelope, to its record: an id, a vector and a payload."""

from collections.abc import Callable
from typing import Any

import simdjson

from jlstream.batch import WHOLE_PAYLOAD, Action, Id, RowChange, encode_payload
from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.documents import parse_slowly, thaw
from jlstream.formats.records.fields import FieldLayout, find_layout, follow, listed
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.payloads import encode_fields
from jlstream.formats.records.placeholders import is_unavailable
from jlstream.formats.records.vectors import Values, read_vector

Record = tuple[Id | None, Values | None, bytes | None, Action | RowChange]
"""Id, vector, payload and action. The source names a record whose id is None."""

KeyId = Callable[[], Id] | None
"""Gives the id in the message's key, if it has one. A key that is not needed is never read."""

_MAX_CACHED = 256  # Records choose their field names, so the cache of layouts needs a bound.


class RowReader:
    """Reads objects by one set of field names, on one thread."""

    def __init__(self, options: FieldOptions) -> None:
        self.options = options
        self.layouts: dict[tuple[str, ...], FieldLayout] = {}

    def layout(self, row: Any) -> FieldLayout:
        """Return where the row has its parts."""
        names = tuple(row)
        layout = self.layouts.get(names)
        if layout is None:
            layout = find_layout(names, self.options)
            if len(self.layouts) < _MAX_CACHED and sum(map(len, names)) < 4096:
                self.layouts[names] = layout
        return layout

    def read(self, row: Any, layout: FieldLayout, key: KeyId, flat: bool) -> Record:
        """Return the record of a row, or raise InputError."""
        if layout.vector is None:
            wanted = f" {self.options.vector_field!r}" if self.options.vector_field else ""
            raise InputError(
                f"no vector{wanted} among the fields {listed(list(row))}; set vector_field"
            )
        name, value = self.id(row, layout, key), follow(row, layout.vector)
        payload, unchanged = read_payload(row, layout)
        vector = None if is_unavailable(value) else read_vector(value, flat)
        action = Action.KEEP_VECTOR if vector is None else Action.UPSERT
        if name is None and vector is None:
            raise InputError("the record keeps its old vector, but has no id")
        return name, vector, payload, RowChange(action, unchanged) if unchanged else action

    def id(self, row: Any, layout: FieldLayout, key: KeyId) -> Id | None:
        """Return the id in the row, else that in the key."""
        if layout.id and (value := follow(row, layout.id)) is not None:
            return read_id(value)
        if key is None and self.options.id_field:
            raise InputError(
                f"no id {self.options.id_field!r} among the fields {listed(list(row))}"
            )
        return key and key()


def read_payload(row: Any, layout: FieldLayout) -> tuple[bytes | None, tuple[str, ...]]:
    """Return a row's payload, and the fields that it lacks because they did not change."""
    if layout.payload:
        value = follow(row, layout.payload)
        if isinstance(value, simdjson.Object):
            return encode_payload(value.as_dict()), ()
        if is_unavailable(value):
            return None, WHOLE_PAYLOAD
        if isinstance(value, str) and value.startswith("{"):  # A JSON column arrives as text.
            value = parse_slowly(value)
        return encode_fields(thaw(value)), ()
    fields = {name: thaw(row.get(name)) for name in layout.others if name != "__deleted"}
    unchanged = tuple(name for name, value in fields.items() if is_unavailable(value))
    for name in unchanged:
        del fields[name]
    return encode_fields(fields or None), unchanged
