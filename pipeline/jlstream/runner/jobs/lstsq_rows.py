"""The rows that `jlstream lstsq` fits, from a file or a topic, each taken once."""

import logging
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from jlstream.arrays import Doubles, Vector
from jlstream.batch import Action
from jlstream.errors import InputError
from jlstream.formats import (
    FileOptions,
    MessageDecoder,
    MessageLike,
    VectorConstraints,
    read_columns,
)
from jlstream.kafka.one_pass import read_to_end
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import from_stored, to_stored
from jlstream.text import counted, shorten

log = logging.getLogger("jlstream")

RowBlock = Mapping[str, Doubles]
"""New rows by part: the chosen columns, then the target. The `FitState` already counts them."""

_SHOWN_REJECTIONS = 10


@dataclass
class FitState:
    """What a sketch is a fit of, and how far each source is read. It is saved in the notes."""

    target: str
    columns: list[str] | None
    intercept: bool
    rejected: int = 0
    positions: dict[str, Any] = field(default_factory=dict)

    def adopt(self, notes: Mapping[str, Any]) -> None:
        """Take over the state of a saved sketch, which must be of the same fit."""
        if "lstsq" not in notes:
            raise InputError("this sketch has no column names: `jlstream lstsq` did not save it")
        other = FitState(**notes["lstsq"])
        self.columns = self.columns or other.columns
        for name in ("target", "columns", "intercept"):
            if (saved := getattr(other, name)) != getattr(self, name):
                raise InputError(
                    f"this sketch was made with {name} {shorten(saved, 80)}, "
                    f"not {shorten(getattr(self, name), 80)}"
                )
        self.rejected += other.rejected
        self.positions |= other.positions

    def choose(self, names: Sequence[str], source: object) -> list[int]:
        """Return where the columns and the target are among `names`. The first call fixes them."""
        columns = self.columns or [name for name in names if name != self.target]
        if self.target in columns or len(set(columns)) < len(columns):
            raise InputError(f"{source}: a column is named twice among the target and the columns")
        places = {name: place for place, name in enumerate(names)}
        for name in (self.target, *columns):
            if name not in places:
                likely = get_close_matches(name, names, n=1)
                has = f"It has: {shorten(', '.join(names), 200)}"
                mend = f"Did you mean {likely[0]!r}?" if likely else has
                raise InputError(f"{source} has no numeric column {name!r}. {mend}")
        if not columns:
            raise InputError(f"{source} has no numeric column beside {self.target!r}")
        self.columns = columns
        return [places[name] for name in (*columns, self.target)]


def file_blocks(
    path: Path, options: FileOptions, state: FitState, part: str | None
) -> Iterator[RowBlock]:
    """Yield the rows that `state` has not seen: a file may have grown, but not changed."""
    resumable = str(path) != "-" and (path.is_file() or path.is_dir())
    part = part or (str(path.resolve()) if resumable else "stdin")
    key = f"file:{part}"
    seen, expected = state.positions.get(key, (0, 0)) if resumable else (0, 0)
    rows = checksum = 0
    for names, table in read_columns(path, options):
        values = np.ascontiguousarray(table[:, state.choose(names, path)], "<f8")
        old, new = np.split(values, [max(0, seen - rows)])
        checksum = zlib.crc32(old.tobytes(), checksum)
        if rows < seen <= rows + len(values) and checksum != expected:
            break
        rows, checksum = rows + len(values), zlib.crc32(new.tobytes(), checksum)
        if len(new):
            state.positions[key] = rows, checksum
            yield {part: new}
    if rows < seen:
        raise InputError(
            f"{path} has changed since its first {counted(seen, 'row')} went into the sketch. "
            "Start a new --sketch; or, if these are new rows, give them another --part."
        )


class _MessageRow(NamedTuple):
    message: MessageLike
    vector: Vector
    fields: dict[str, float]

    def names(self) -> tuple[str, ...]:
        return *(str(number + 1) for number in range(len(self.vector))), *self.fields


def topic_blocks(options: KafkaOptions, state: FitState) -> Iterator[RowBlock]:
    """Yield the rows past the offsets of `state`. A bad record is counted, and the pass goes on."""
    decoder = MessageDecoder(options, VectorConstraints())
    for fetched in read_to_end(options, from_stored(state.positions)):
        rows: list[_MessageRow] = []
        records = fetched.records
        while records:
            limit = decoder.batch_limit
            rows += _decode(records[:limit], decoder, state, options.id_field or "id")
            records = records[limit:]
        block = _arrange(rows, state) if rows else {}
        state.positions |= to_stored(fetched.positions)
        yield block


def _decode(
    messages: Sequence[MessageLike], decoder: MessageDecoder, state: FitState, id_field: str
) -> Iterator[_MessageRow]:
    """Yield vectors with their payloads, and JSON objects that hold plain numbers instead."""
    batch, origins = decoder.trace(messages)
    for row, origin in enumerate(origins):
        if batch.actions and batch.actions[row] is not Action.UPSERT:
            _reject(state, messages[origin], "it is a delete or another change, not a row")
        else:
            payload = batch.payloads[row] if batch.payloads else None
            yield _MessageRow(messages[origin], batch.vectors[row], _numbers(payload))
    by_origin = {(each.topic, each.partition, each.offset): each for each in messages}
    for record in batch.rejected:
        assert record.origin
        fields = _numbers(record.value)
        fields.pop(id_field, None)
        if fields and decoder.input_dim is None:
            yield _MessageRow(by_origin[record.origin], np.empty(0, np.float32), fields)
        else:
            _reject(state, by_origin[record.origin], record.cause)


def _numbers(text: bytes | None) -> dict[str, float]:
    try:
        document = orjson.loads(text or b"{}")
    except orjson.JSONDecodeError:
        return {}
    items = document.items() if isinstance(document, dict) else ()
    return {name: value for name, value in items if type(value) in (int, float)}


def _arrange(rows: Sequence[_MessageRow], state: FitState) -> RowBlock:
    """Return the chosen columns of the rows that have them all. The commonest shape sets them."""
    shapes = [(len(row.vector), *row.fields) for row in rows]
    samples = dict(zip(shapes, rows, strict=True))
    places: dict[object, list[int] | InputError] = {}
    for shape, _ in Counter(shapes).most_common():
        try:
            places[shape] = state.choose(samples[shape].names(), "the record")
        except InputError as error:
            places[shape] = error
    parts = defaultdict(list)
    for row, shape in zip(rows, shapes, strict=True):
        if isinstance(chosen := places[shape], InputError):
            _reject(state, row.message, str(chosen))
        else:
            values = np.concatenate([row.vector, list(row.fields.values())], dtype=np.float64)
            parts[f"{row.message.topic}[{row.message.partition}]"].append(values[chosen])
    return {part: np.array(values) for part, values in parts.items()}


def _reject(state: FitState, message: MessageLike, cause: str) -> None:
    state.rejected += 1
    if state.rejected <= _SHOWN_REJECTIONS:
        log.warning("%s[%d]@%d: %s", message.topic, message.partition, message.offset, cause)
