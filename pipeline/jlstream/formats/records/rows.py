"""One object, out of any envelope, to its record: an id, a vector and a payload."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import simdjson

from jlstream.batch import WHOLE_PAYLOAD, Action, Id, RowChange, encode_payload
from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.documents import ARRAYS, OBJECTS, parse_slowly, thaw
from jlstream.formats.records.fields import (
    FieldLayout,
    Path,
    find_layout,
    follow,
    listed,
    suggests_vector,
)
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.payloads import encode_fields
from jlstream.formats.records.placeholders import is_unavailable
from jlstream.formats.records.printed import is_vector_text
from jlstream.formats.records.vectors import Values, read_vector

Record = tuple[Id | None, Values | None, bytes | None, Action | RowChange]
"""Id, vector, payload and action. The source names a record whose id is None."""

KeyId = Callable[[], Id] | None
"""Gives the id in the message's key, if it has one. A key that is not needed is never read."""

_MAX_CACHED = 256  # Records choose their field names, so the cache of layouts needs a bound.
_SEARCHED_FIELDS = 256  # Bounds the search for advice, which every rejected record pays for.
_QDRANT_OPTIONAL = ("shard_key", "order_value")  # Its client writes them as null.
_STEP = re.compile(r"[^.\[\]]+")

log = logging.getLogger(__name__)


class RowReader:
    """Reads objects by one set of field names, on one thread."""

    def __init__(self, options: FieldOptions) -> None:
        self.options = options
        self.layouts: dict[tuple[str, ...], FieldLayout] = {}
        self._told: set[str] = set()

    def layout(self, row: Any) -> FieldLayout:
        """Return where the row has its parts."""
        names = tuple(row)
        layout = self.layouts.get(names)
        if layout is None:
            layout = find_layout(names, self.options)
            if len(self.layouts) < _MAX_CACHED and sum(map(len, names)) < 4096:
                self.layouts[names] = layout
            if layout.vector is not None and not layout.joined:
                self.warn_of_others(row, layout)
        return layout

    def warn_of_others(self, row: Any, layout: FieldLayout) -> None:
        """Tell of the fields beside a payload's own field, unless an option chose that."""
        if layout.payload and not self.options.payload_field:
            fields = other_fields(row, layout).items()
            names = [n for n, value in fields if value is not None or n not in _QDRANT_OPTIONAL]
            names = [name for name in names if name != "collection_name"]  # As relays write.
            mend = "to keep them, set payload_field to '.'"
            self.warn_once(names, f"beside {layout.payload[0]!r}; {mend}")

    def warn_once(self, dropped: Sequence[str], where: str) -> None:
        """Tell of fields that are not stored, the first time that each is met."""
        new = [name[:40] for name in dropped if name[:40] not in self._told]
        if new and len(self._told) < _MAX_CACHED:
            self._told.update(new[:_MAX_CACHED])
            log.warning("Not stored: %s, %s.", listed(new), where)

    def read(self, row: Any, layout: FieldLayout, key: KeyId, flat: bool) -> Record:
        """Return the record of a row, or raise InputError."""
        if layout.vector is None:
            wanted = f" {self.options.vector_field!r}" if self.options.vector_field else ""
            mend = vector_advice(row, ())
            cells = islice((row[name] for name in row), 2)  # Rows, in pandas' orient="index".
            if _is_wide(row) or sum(map(_is_wide, cells)) == 2:
                mend = "; where each dimension has a column, save the table as CSV or Parquet"
            raise InputError(f"no vector{wanted} among the fields {listed(list(row))}{mend}")
        name, value = self.id(row, layout, key), follow(row, layout.vector)
        payload, unchanged = read_payload(row, layout)
        try:
            vector = None if is_unavailable(value) else read_vector(value, flat)
        except InputError as error:
            if isinstance(value, OBJECTS) and "indices" not in value:
                raise InputError(f"{error}{vector_advice(value, layout.vector)}") from None
            raise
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


def _is_wide(row: Any) -> bool:
    return isinstance(row, OBJECTS) and "0" in row and "1" in row


def read_payload(row: Any, layout: FieldLayout) -> tuple[bytes | None, tuple[str, ...]]:
    """Return a row's payload, and the fields that it lacks because they did not change."""
    own = None
    if layout.payload:
        own = follow(row, layout.payload)
        if isinstance(own, simdjson.Object):
            own = own.as_dict()
            if not layout.joined:
                return encode_payload(own), ()
        elif is_unavailable(own):
            return None, WHOLE_PAYLOAD
        elif isinstance(own, str) and own.startswith("{"):  # A JSON column arrives as text.
            own = parse_slowly(own)
        if not (layout.joined and isinstance(own, dict | None)):
            return encode_fields(thaw(own)), ()
    fields = other_fields(row, layout)
    unchanged = tuple(name for name, value in fields.items() if is_unavailable(value))
    for name in unchanged:
        del fields[name]
    return encode_fields((fields | own if own else fields) or None), unchanged


def other_fields(row: Any, layout: FieldLayout) -> dict[str, Any]:
    """Return all that a row has beside its parts."""
    if not layout.nested:
        return {name: thaw(row.get(name)) for name in layout.others if name != "__deleted"}
    fields = {name: row.get(name) for name in layout.others if name != "__deleted"}
    return _without(fields, layout.nested) or {}


def _without(value: Any, paths: Sequence[Path]) -> Any:
    """Return a copy that lacks what lies at these paths, and any container that this empties."""
    if not isinstance(value, OBJECTS + ARRAYS):
        return value
    kept = {}
    for step, item in _members(value):
        inner = [path[1:] for path in paths if path[0] == step]
        if not inner:
            kept[step] = thaw(item)
        elif all(inner) and (rest := _without(item, inner)) not in ({}, []):
            kept[step] = rest
    return kept if isinstance(value, OBJECTS) else list(kept.values())


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, OBJECTS):
        return ((name, value[name]) for name in value)
    return ((str(index), item) for index, item in enumerate(value))


def vector_advice(value: Any, path: Path) -> str:
    """Name the fields that `vector_field` could take, if there are any."""
    found = sorted(
        islice(_vector_paths(value, path), 8), key=lambda name: not suggests_vector(name)
    )
    return f"; set vector_field to {' or '.join(map(repr, found[:3]))}" if found else ""


def _vector_paths(value: Any, path: Path) -> Iterator[str]:
    for step, item in islice(
        _members(value), _SEARCHED_FIELDS if isinstance(value, OBJECTS) else 1
    ):
        if path and not _STEP.fullmatch(step):
            continue  # No path can spell it.
        try:
            if isinstance(item, str | bytes) and not (
                suggests_vector(step) or is_vector_text(item)
            ):
                continue
            read_vector(item)
            yield ".".join((*path, step))
        except InputError:
            if isinstance(item, OBJECTS + ARRAYS) and len(path) < 3 and _STEP.fullmatch(step):
                yield from _vector_paths(item, (*path, step))
