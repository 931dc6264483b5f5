"""Fill in what change events leave out, from the store and from the rows that it holds."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import orjson

from jlstream.batch import Action, Batch, Id, Rejected, RowChange
from jlstream.engine import Engine
from jlstream.sources.change_events.held_rows import HeldValues, TableRow
from jlstream.sources.dead_letters.encoding import from_line, to_line

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 60
"""Debezium sends both halves of a change of key at once. This allows for Connect's restart."""
_REMEMBERED_SECONDS = 3600
"""After a crash Connect repeats up to a minute of events, once it is started again."""
_SWEEP_SECONDS = 10
_SWEPT_AT_ONCE = 1000  # About 10 MB, for rows with 768 values and a page of text.

_MEND = "set REPLICA IDENTITY FULL on the table, and update the row"
_LOST = f"the row's key changed, and its large columns are not in the event or the store; {_MEND}"
_KEPT = (
    "An update has a null vector and no old row, so point %r keeps its vector. Setting a vector to "
    "NULL looks the same, and an unchanged large array of floats becomes null in the payload. "
    "To tell these apart, set REPLICA IDENTITY FULL on the table."
)
_LACKING = f"Point %r lacks a large column, which is not in the event or the store: {_MEND}."


class RowCompleter:
    """Turns the changes of one store's batches to plain records. One thread calls.

    The two halves of a change of key may be in different partitions, so either may come first.
    If `patient`, a create waits for its delete; a shard would wait in vain.
    """

    def __init__(
        self, engine: Engine, *, patient: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self._engine = engine
        self._patient = patient and engine.keep_originals
        self._clock = clock
        self._holding = bool(HeldValues(engine).starting_with("", 1))
        self._sweep_due = 0.0
        self._warned: set[str] = set()

    def complete(self, batch: Batch, *, caught_up: bool = False) -> Batch:
        """Return the batch to commit next. When `caught_up`, what has waited too long ends."""
        now = self._clock()
        sweep = self._holding and caught_up and now >= self._sweep_due
        if not (batch.changes or sweep or (self._holding and len(batch))):
            return batch
        editor = _BatchEditor(self._engine, batch, self._patient, now)
        for index in range(len(batch)):
            editor.apply(index)
        if sweep:
            editor.sweep()
            self._sweep_due = now + _SWEEP_SECONDS
        for message in editor.warnings.keys() - self._warned:
            log.warning(message, editor.warnings[message])
            self._warned.add(message)
        self._holding |= bool(editor.held.as_positions())
        return editor.result()


class _BatchEditor:
    """Plays one batch in order over the store, and writes down the plain records."""

    def __init__(self, engine: Engine, batch: Batch, patient: bool, now: float) -> None:
        self.held = HeldValues(engine)
        self.warnings: dict[str, Id] = {}
        self._engine, self._batch, self._patient, self._now = engine, batch, patient, now
        self._rows: dict[str, TableRow | None] = {}
        self._truncated = False
        self._records: list[tuple[Id, TableRow | None, Action]] = []
        self._changes: dict[int, RowChange] = {}
        self._rejected = list(batch.rejected)

    def apply(self, index: int) -> None:
        batch, name = self._batch, self._batch.ids[index]
        action = batch.actions[index] if batch.actions else Action.UPSERT
        change = batch.changes.get(index) or RowChange(action)
        if action is Action.TRUNCATE:
            self.held.drop([*self.held.starting_with("row:"), *self.held.starting_with("awaits:")])
            self._rows, self._truncated = {}, True
            self._records.append((name, None, action))
        elif action is Action.DELETE and not change.null_vector:
            self._delete(name, change)
        else:
            text = batch.payloads[index] if batch.payloads else None
            row = TableRow(
                orjson.loads(text) if text else None,
                batch.vectors[index] if action is Action.UPSERT else None,
                vector_unknown=action is Action.KEEP_VECTOR,
                unknown_fields=change.unchanged,
            )
            if change.key_change is None or row.whole:
                self._update(name, row, change, batch.if_absent.get(index))
            else:
                self._arrive(name, row, change.key_change, batch.if_absent[index])

    def sweep(self) -> None:
        for name, wait in self.held.starting_with("awaits:", _SWEPT_AT_ONCE).items():
            if wait["time"] < self._now - _PATIENCE_SECONDS:
                self._end_wait(name.removeprefix("awaits:"), told=False)
        left = self.held.starting_with("left:", _SWEPT_AT_ONCE)
        self.held.drop(n for n in left if left[n]["time"] < self._now - _REMEMBERED_SECONDS)

    def result(self) -> Batch:
        records, projection = self._records, self._engine.projection
        width = projection.dim if self._batch.projected else projection.input_dim
        vectors = np.zeros((len(records), width), np.float32)
        for index, (_, row, action) in enumerate(records):
            if row and action is Action.UPSERT:
                vectors[index] = row.vector
        payloads = (row and row.payload for _, row, _ in records)
        return replace(
            self._batch,
            ids=[name for name, _, _ in records],
            vectors=vectors,
            payloads=[None if payload is None else orjson.dumps(payload) for payload in payloads],
            actions=[action for _, _, action in records],
            rejected=self._rejected,
            if_absent={},
            changes=self._changes,
            positions={**self._batch.positions, **self.held.as_positions()},
        )

    def _update(self, name: Id, row: TableRow, change: RowChange, letter: Rejected | None) -> None:
        guessed = row.vector_unknown and change.null_vector and not change.knows_old_row
        row = row if row.whole else row.over(self._current(name))
        if letter and not change.null_vector and not (_has_vector(row) or row.awaits):
            self._rejected.append(letter)
            return
        if guessed and _has_vector(row):
            self.warnings.setdefault(_KEPT, name)
        if row.unknown_fields and _has_vector(row) and not row.awaits:
            self.warnings.setdefault(_LACKING, name)
        self._put(name, row)

    def _delete(self, name: Id, change: RowChange) -> None:
        moved = change.key_change
        # The first telling holds: when Connect repeats events, the id may be another row's by now.
        if moved and not self.held.get(f"left:{moved}"):
            row = TableRow() if change.knows_old_row else self._current(name, with_vector=True)
            row = row or TableRow(vector_unknown=True)
            self.held.put(f"left:{moved}", {"row": row.as_json(), "time": self._now})
        self._put(name, None)
        if moved and self.held.get(f"awaits:{moved}"):
            self._end_wait(moved, told=True)

    def _arrive(self, name: Id, row: TableRow, moved: str, letter: Rejected) -> None:
        """Put a row under its new key, with what it had under the old ones."""
        row = replace(row, awaits=moved or None)
        seen = set()  # Only forged events could lead in a circle.
        while row.awaits not in seen and (left := self.held.get(f"left:{row.awaits}")):
            seen.add(row.awaits)
            row = row.over(TableRow.from_json(left["row"]))
        if row.awaits and self._patient:
            wait = {"id": name, "letter": to_line(letter).decode(), "time": self._now}
            self.held.put(f"awaits:{row.awaits}", wait)
        elif not row.whole:
            row = replace(row, awaits=None)
            self._rejected.append(replace(letter, cause=_LOST))
        self._put(name, row)

    def _end_wait(self, moved: str, *, told: bool) -> None:
        wait = self.held.get(f"awaits:{moved}")
        self.held.drop([f"awaits:{moved}"])
        if (row := self._current(wait["id"])) and row.awaits == moved:
            self._arrive(wait["id"], row, moved if told else "", from_line(wait["letter"]))

    def _current(self, name: Id, *, with_vector: bool = False) -> TableRow | None:
        if str(name) not in self._rows and not self._truncated:
            if found := self._engine.retrieve([name]):
                payload = orjson.loads(found[0].payload or "null")
                self._rows[str(name)] = TableRow(payload, stored=True)
            elif held := self.held.get(f"row:#{name}"):
                self._rows[str(name)] = TableRow.from_json(held)
        row = self._rows.get(str(name))
        if not (row and with_vector and _has_vector(row)):
            return row
        if not self._engine.keep_originals:  # A batch cannot mix projections with originals.
            return replace(row, vector=None, stored=False, vector_unknown=True)
        if row.stored:
            [point] = self._engine.retrieve([name], with_vectors=True)
            return replace(row, vector=point.vector, stored=False)
        return row

    def _put(self, name: Id, row: TableRow | None) -> None:
        if row and (row.awaits or not _has_vector(row)):
            if not ((old := self._current(name)) and _has_vector(old) and not old.awaits):
                self._changes[len(self._records)] = RowChange(Action.DELETE, null_vector=True)
            self.held.put(f"row:#{name}", row.as_json())
            self._records.append((name, None, Action.DELETE))
        else:
            if self.held.get(f"row:#{name}"):
                self.held.drop([f"row:#{name}"])
            action = Action.KEEP_VECTOR if row and row.stored else Action.UPSERT
            self._records.append((name, row, action if row else Action.DELETE))
        self._rows[str(name)] = row


def _has_vector(row: TableRow) -> bool:
    return row.stored or row.vector is not None
