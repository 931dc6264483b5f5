"""The loop over a file's chunks: skip what was read, number, check, and note the position."""

import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import orjson
from crc32c import crc32c

from jlstream.batch import Batch, encode_payload
from jlstream.errors import InputError
from jlstream.formats.chunks import FileReading, ReadContext, RowChunk
from jlstream.formats.files.detection import read_chunks
from jlstream.formats.files.numbering import RowNumberer
from jlstream.formats.files.parts import FilePart, list_parts
from jlstream.formats.files.positions import (
    COUNTER,
    FilePosition,
    position_key,
    stamp,
    stated_options,
    vanished,
)
from jlstream.formats.input_stream import InputStream, open_input
from jlstream.formats.options import FileOptions, VectorConstraints
from jlstream.formats.raw_batch import BatchAssembler
from jlstream.formats.records.fields import listed
from jlstream.progress import Progress

log = logging.getLogger(__name__)


def read_batches(
    path: Path | str,
    options: FileOptions,
    expected: VectorConstraints,
    positions: Mapping[str, Any] = MappingProxyType({}),
    progress: Progress | None = None,
    taken: Callable[[range], bool] | None = None,
) -> Iterator[Batch]:
    """Yield the records that `positions` has not seen, of a file, a folder or "-" for stdin.

    A bad record is rejected; a fault of the whole file raises InputError. An idle pipe yields
    empty batches. `progress` takes bytes read and their total. `taken` tells whether the store
    holds any id of a range, so that numbered rows never overwrite it.
    """
    for _, batch in read_parts(list_parts(path), options, expected, positions, progress, taken):
        yield batch


def read_parts(
    parts: Sequence[FilePart],
    options: FileOptions,
    expected: VectorConstraints,
    positions: Mapping[str, Any],
    progress: Progress | None = None,
    taken: Callable[[range], bool] | None = None,
    on_reading: Callable[[FileReading], None] | None = None,
) -> Generator[tuple[bool, Batch], None, None]:
    """Read files in turn, and tell with each batch whether it came from a pipe.

    `on_reading` gets an account of each file as that is opened, which fills as it is read.
    """
    positions, gone = dict(positions), vanished(positions)
    is_file = [str(part.path) != "-" and Path(part.path).is_file() for part in parts]
    sizes = [
        real and Path(part.path).stat().st_size for part, real in zip(parts, is_file, strict=True)
    ]
    total, before = sum(sizes) if all(is_file) else None, 0

    orders: dict[frozenset[str], tuple[str, Sequence[str]]] = {}

    def report(done: int) -> None:
        if progress:
            progress(before + done, total)

    for part, real, size in zip(parts, is_file, sizes, strict=True):
        # Only those that can matter, or many small files would cost the square of their number.
        keys = COUNTER, position_key(part.path), *gone.get(size, ())
        known = {key: positions[key] for key in keys if key in positions}
        reading = FileReading(folder_fields=list(part.fields))
        if on_reading:
            on_reading(reading)
        assembler = BatchAssembler(expected)
        for batch in _read_file(part.path, options, assembler, known, report, taken, reading):
            _check_order(reading, orders)
            positions |= batch.positions
            yield not real, _with_fields(batch, part.fields) if part.fields else batch
        expected, before = replace(expected, input_dim=assembler.input_dim), before + size


def _check_order(
    reading: FileReading, orders: dict[frozenset[str], tuple[str, Sequence[str]]]
) -> None:
    """Refuse a table that has the dimensions of an earlier one in another order."""
    if names := reading.dimensions:
        first, order = orders.setdefault(frozenset(names), (reading.name, names))
        if order != names:
            raise InputError(
                f"{reading.name}: its columns are those of {first} in another order; "
                f"name each in vector_columns, in that file's order: {listed(order)}"
            )


def _with_fields(batch: Batch, fields: Mapping[str, Any]) -> Batch:
    payloads = batch.payloads or [None] * len(batch)
    joined = [encode_payload({**fields, **orjson.loads(text or b"{}")}) for text in payloads]
    return replace(batch, payloads=joined or None)


def _read_file(
    path: Path | str,
    options: FileOptions,
    assembler: BatchAssembler,
    positions: Mapping[str, Any],
    progress: Callable[[int], None],
    taken: Callable[[range], bool] | None,
    reading: FileReading,
) -> Iterator[Batch]:
    expected = VectorConstraints(assembler.input_dim)
    with open_input(path) as source:
        reading.name = source.name
        while not source.start():
            yield _empty(assembler, {})
        key = position_key(path) if source.is_file else None
        position = FilePosition(options=stated_options(options))
        moved: dict[str, None] = {}
        if key:
            stored = positions.get(key) or {}
            if (stored.get("finished"), stored.get("options")) == (
                stamp(source.status),
                position.options,
            ):
                log.info("%s: unchanged since it was read", source.name)
                return
            position, moved = _resume(path, source, options, expected, positions)
        counter = positions.get(COUNTER, 0)
        numberer = RowNumberer(source.name, counter, position.numbers, taken)
        context = ReadContext(source, options, assembler, cut=position.items, reading=reading)
        for chunk in _after(read_chunks(context), position.items):
            raw = chunk.decode()
            reading.rows += len(raw.ids)
            reading.understood |= len(raw.ids) > len(raw.faults)
            reading.dimensions = raw.columns or ()
            reading.numbered |= raw.ids.count(None) > len(raw.faults)
            numberer.fill(raw, position.rows)
            batch, _ = assembler.assemble(raw)
            position.rows += len(raw.ids)
            reached: dict[str, Any] = {}
            if numberer.counter != counter:
                reached[COUNTER] = counter = numberer.counter
            if key:
                position.items += chunk.count
                position.checksum = crc32c(chunk.content(), position.checksum)
                position.numbers = [list(run) for run in numberer.runs]
                reached |= {**moved, key: position.as_json()}
            progress(_bytes_done(source, chunk))
            yield replace(batch, positions=reached)
        if key:
            position.finished = stamp(source.status)
            yield _empty(assembler, {**moved, key: position.as_json()})


def _resume(
    path: Path | str,
    source: InputStream,
    options: FileOptions,
    expected: VectorConstraints,
    positions: Mapping[str, Any],
) -> tuple[FilePosition, dict[str, None]]:
    """Return where to go on from, and the removal of the old key if the file was moved."""
    key, size = position_key(path), source.status.st_size
    fresh = FilePosition(options=stated_options(options), size=size)
    candidates = [key] if positions.get(key) else vanished(positions).get(size, [])
    checksums: dict[int, int | None] = {}
    for candidate in candidates:
        stored = FilePosition(**positions[candidate])
        if stored.options != fresh.options:
            continue
        if stored.items not in checksums:
            checksums[stored.items] = _checksum(path, options, expected, stored.items)
        if checksums[stored.items] == stored.checksum:
            moved = {} if candidate == key else {candidate: None}
            return replace(stored, size=size, finished=None), moved
    if positions.get(key):
        fresh.numbers = positions[key]["numbers"]
        log.warning(
            "%s: the file or its options have changed, so it is read again%s",
            source.name,
            "; its rows replace those of the same number" if fresh.numbers else "",
        )
    return fresh, {}


def _checksum(
    path: Path | str, options: FileOptions, expected: VectorConstraints, items: int
) -> int | None:
    """Return the checksum of a file's first items, or None if it has fewer."""
    checksum = seen = 0
    with open_input(path) as source:
        source.start()
        for chunk in read_chunks(ReadContext(source, options, BatchAssembler(expected), cut=items)):
            if seen >= items:
                break
            checksum, seen = crc32c(chunk.content(), checksum), seen + chunk.count
    return checksum if seen == items else None


def _after(chunks: Iterator[RowChunk], items: int) -> Iterator[RowChunk]:
    for chunk in chunks:
        if items <= 0:
            yield chunk
        items -= chunk.count


def _bytes_done(source: InputStream, chunk: RowChunk) -> int:
    if not source.is_file:
        return source.bytes_read
    size = source.status.st_size
    return min(size, source.bytes_read if chunk.share is None else round(chunk.share * size))


def _empty(assembler: BatchAssembler, positions: Mapping[str, Any]) -> Batch:
    return Batch([], np.empty((0, assembler.input_dim or 0), np.float32), positions=positions)
