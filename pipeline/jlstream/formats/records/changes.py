"""Debezium's change events to records: envelopes, flattened rows and tombstones."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

from jlstream.batch import Action, LogPlace, RowChange
from jlstream.errors import InputError
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe, parse_slowly
from jlstream.formats.records.fields import FieldLayout, follow, split_path
from jlstream.formats.records.ids import read_id
from jlstream.formats.records.rows import KeyId, Record, RowReader, read_payload

log = logging.getLogger(__name__)

_REMEMBERED_DELETES = 8192  # Twice the most messages in a batch, which may be decoded again.


class MessageContext(NamedTuple):
    """What a Kafka message tells of its value, by its key and headers."""

    topic: str = ""
    key_columns: frozenset[str] = frozenset()
    """The fields of a key that is an object."""
    from_debezium: bool = False
    key_change: bool = False
    """It is one half of a change of the primary key: the delete, or the create."""


NO_CONTEXT = MessageContext()


class ChangeReader:
    """Reads the events of one source, on one thread. It passes over those up to `truncated`."""

    def __init__(self, rows: RowReader) -> None:
        self.truncated: LogPlace | None = None
        self._rows = rows
        self._id_field = rows.options.id_field
        self._deleted_keys: dict[tuple[str, str], None] = {}
        self._warned = False
        self._told_apart: tuple[str, ...] = ()

    def event(self, event: Any, key: KeyId, context: MessageContext, flat: bool) -> list[Record]:
        """Return the records of an envelope with `op`, `before` and `after`."""
        operation = event["op"]
        if operation == "m":  # A logical decoding message changes no row.
            return []
        if self.truncated and (place := _log_place(event)) and self.truncated.follows(place):
            return []
        if operation == "t":
            place = _log_place(event)
            whole = RowChange(Action.TRUNCATE, place=place) if place else Action.TRUNCATE
            return [("", None, None, whole)]
        before = _row(event.get("before"))
        moved = None
        if context.key_change and not self._id_is_outside_key(context):
            place = _log_place(event)
            moved = f"{place.lsn:020}:{context.topic}" if place else ""
        if operation == "d":
            return [self._delete(before or {}, key, context, moved)]
        if operation not in ("c", "r", "u"):
            raise InputError(f"op is {describe(operation)}, expected c, r, u, d or t")
        if (row := _row(event.get("after"))) is None:
            raise InputError(f"op is {operation!r}, but `after` holds no row")
        knows_old_row = before is not None or (operation != "u" and not context.key_change)
        change = RowChange(Action.UPSERT, key_change=moved, knows_old_row=knows_old_row)
        # Null may stand for an unchanged vector only where the event does not show the old one.
        null_is_null = self._has_vector(before) if before is not None else knows_old_row
        layout = self._apart(row, self._keyed_layout(row, key))
        record = self._write(row, layout, key, flat, change, null_is_null)
        old_id = self._old_id(before) if before is not None and self._id_field else None
        if old_id is not None and str(old_id) != str(record[0]):
            return [(old_id, None, None, Action.DELETE), record]
        return [record]

    def flattened(self, row: Any, key: KeyId, context: MessageContext, flat: bool) -> Record:
        """Return the record of a row that was taken out of its envelope."""
        if str(row.get("__deleted")).lower() == "true":
            return self._delete(row, key, context, None)
        layout, columns = self._rows.layout(row), context.key_columns
        # Another producer's key may only choose the partition, as {"tenant": "a"} would.
        marked = context.from_debezium or "__deleted" in row
        if not marked and layout.id and layout.id[0] not in columns:
            return self._rows.read(row, layout, key, flat)
        if marked or len(columns) > 1:
            layout = self._keyed_layout(row, key if columns else None)
        if marked:
            layout = self._apart(row, layout)
        moved = "" if context.key_change and not self._id_is_outside_key(context) else None
        return self._write(
            row, layout, key, flat, RowChange(Action.UPSERT, key_change=moved), False
        )

    def tombstone(self, key: KeyId, context: MessageContext) -> list[Record]:
        """Return the records of a null value."""
        if key is None:
            raise InputError("the value is null, and there is no key to delete")
        if self._id_is_outside_key(context):
            if (context.topic, str(key())) in self._deleted_keys:
                return []  # The event before it was the delete.
            if context.from_debezium:
                raise self._unnamed_delete()
            if not self._warned:
                self._warned = True
                log.warning("A null value deletes the id in its key: %s.", self._unnamed_delete())
        return [(key(), None, None, Action.DELETE)]

    def _write(
        self,
        row: Any,
        layout: FieldLayout,
        key: KeyId,
        flat: bool,
        change: RowChange,
        null_is_null: bool,
    ) -> Record:
        if layout.vector is not None and _is_null(follow(row, layout.vector)):
            if (name := self._rows.id(row, layout, key)) is None:
                raise InputError("the row has neither a vector nor an id; set id_field")
            payload, unchanged = read_payload(row, layout)
            action = Action.DELETE if null_is_null else Action.KEEP_VECTOR
            change = replace(change, action=action, unchanged=unchanged, null_vector=True)
            return name, None, payload, change
        name, vector, payload, read = self._rows.read(row, layout, key, flat)
        if isinstance(read, RowChange):
            read = replace(change, action=read.action, unchanged=read.unchanged)
        elif read is Action.KEEP_VECTOR and change.key_change is not None:
            read = replace(change, action=read)
        return name, vector, payload, read

    def _delete(self, row: Any, key: KeyId, context: MessageContext, moved: str | None) -> Record:
        if key and self._id_is_outside_key(context):
            self._deleted_keys[context.topic, str(key())] = None
            if len(self._deleted_keys) > _REMEMBERED_DELETES:
                del self._deleted_keys[next(iter(self._deleted_keys))]
            if (name := self._old_id(row)) is None:
                raise self._unnamed_delete()
        elif (name := self._rows.id(row, self._keyed_layout(row, key), key)) is None:
            raise InputError("the deleted row has no id; set id_field")
        if not moved:
            return name, None, None, Action.DELETE
        whole = self._has_vector(row)
        return name, None, None, RowChange(Action.DELETE, key_change=moved, knows_old_row=whole)

    def _old_id(self, before: Any) -> str | int | None:
        """Of an old row that has only its key, Debezium fills the other columns with 0 or ""."""
        path = self._rows.layout(before).id
        value = follow(before, path) if path else None
        known = value is not None and (value not in (0, "") or self._has_vector(before))
        return read_id(value) if known else None

    def _has_vector(self, row: Any) -> bool:
        path = self._rows.layout(row).vector
        return path is not None and not _is_null(follow(row, path))

    def _id_is_outside_key(self, context: MessageContext) -> bool:
        field, columns = self._id_field, context.key_columns
        return bool(field and columns and columns.isdisjoint((field, split_path(field)[0])))

    def _unnamed_delete(self) -> InputError:
        return InputError(
            f"id_field {self._id_field!r} is in neither the key nor the old row of this delete; "
            "leave id_field out, or send delete events from a table with REPLICA IDENTITY FULL"
        )

    def _apart(self, row: Any, layout: FieldLayout) -> FieldLayout:
        """An update may leave `metadata` out, and in a joined payload none knows what it held."""
        if not layout.joined:
            return layout
        if layout.others != self._told_apart:
            self._told_apart = layout.others
            self._rows.warn_of_others(row, layout)
        return layout._replace(joined=False)

    def _keyed_layout(self, row: Any, key: KeyId) -> FieldLayout:
        """The key names a table's row: it is the primary key, and all that a tombstone has."""
        layout = self._rows.layout(row)
        if key is None or not layout.id or self._id_field:
            return layout
        if str(key()) == str(follow(row, layout.id)):
            return layout  # The column has the id's type too.
        return layout._replace(id=None, others=(*layout.id, *layout.others))


def _is_null(vector: Any) -> bool:
    """Protobuf has no null array, and a vector column no empty one."""
    return vector is None or (isinstance(vector, ARRAYS) and not len(vector))


def _row(value: Any) -> Any:
    if isinstance(value, str):  # MongoDB's connector sends the document as text.
        value = parse_slowly(value)
    return value if isinstance(value, OBJECTS) else None


def _log_place(event: Any) -> LogPlace | None:
    lsn, time = (follow(event, ("source", name)) for name in ("lsn", "ts_ms"))
    return LogPlace(lsn, time if type(time) is int else 0) if type(lsn) is int else None
