"""The loop over a file's chunks: skip what was read, number, check, and note the position."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from crc32c import crc32c

from jlstream.batch import Batch
from jlstream.formats.chunks import ReadContext, RowChunk
from jlstream.formats.files.detection import read_chunks
from jlstream.formats.files.numbering import RowNumberer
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
    """Yield the records of a file, or of standard input for "-", that `positions` has not seen.

    A bad record is rejected; a fault of the whole file raises InputError. An idle pipe yields
    empty batches. `progress` takes bytes read and their total. `taken` tells whether the store
    holds any id of a range, so that numbered rows never overwrite it.
    """
    assembler = BatchAssembler(expected)
    with open_input(path) as source:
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
        context = ReadContext(source, options, assembler, cut=position.items)
        for chunk in _after(read_chunks(context), position.items):
            raw = chunk.decode()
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
            if progress:
                progress(*_bytes_done(source, chunk))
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


def _bytes_done(source: InputStream, chunk: RowChunk) -> tuple[int, int | None]:
    if not source.is_file:
        return source.bytes_read, None
    size = source.status.st_size
    return min(size, source.bytes_read if chunk.share is None else round(chunk.share * size)), size


def _empty(assembler: BatchAssembler, positions: Mapping[str, Any]) -> Batch:
    return Batch([], np.empty((0, assembler.input_dim or 0), np.float32), positions=positions)
