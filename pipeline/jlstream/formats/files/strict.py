"""Files for commands that take every record or none."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from jlstream.arrays import Doubles, Matrix
from jlstream.batch import Batch, Id
from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext
from jlstream.formats.files.batches import read_batches
from jlstream.formats.files.detection import read_chunks
from jlstream.formats.files.parts import list_parts
from jlstream.formats.input_stream import open_input
from jlstream.formats.options import FileOptions, VectorConstraints
from jlstream.formats.raw_batch import BatchAssembler, RawBatch
from jlstream.formats.records.vectors import SparseVector


class FileContents(NamedTuple):
    """All the records of a file."""

    ids: list[Id]
    vectors: Matrix
    payloads: list[bytes | None]


def read_matrix(
    path: Path | str, options: FileOptions, expected: VectorConstraints | None = None
) -> FileContents:
    """Return a whole file. A bad record, or a file without vectors, raises InputError."""
    batches = []
    for batch in read_batches(path, options, expected or VectorConstraints()):
        check_upserts(batch, path)
        if len(batch):
            batches.append(batch)
    if not batches:
        raise InputError(f"{_name(path)}: there are no vectors")
    return FileContents(
        [name for batch in batches for name in batch.ids],
        np.concatenate([batch.vectors for batch in batches]),
        [payload for batch in batches for payload in batch.payloads or [None] * len(batch)],
    )


def read_columns(path: Path | str, options: FileOptions) -> Iterator[tuple[list[str], Doubles]]:
    """Yield the numbers of a file at full precision, with the names of their columns.

    They are the numeric columns of a table or of flat JSON objects, but the id; or else the vector,
    whose columns are named from "1", and after it the numeric fields of the first payload.
    """
    assembler = BatchAssembler(VectorConstraints())
    labels: list[str] | None = None
    for raw in _raw_batches(path, options, assembler):
        batch, _ = assembler.assemble(raw)
        check_upserts(batch, path)
        if not len(batch):
            continue
        values = _doubles(raw, batch)
        if raw.columns is not None:
            yield list(raw.columns), values
            continue
        if labels is None:
            first = orjson.loads(batch.payloads[0] or b"{}") if batch.payloads else {}
            labels = [name for name, value in first.items() if type(value) in (int, float)]
        names = [str(number + 1) for number in range(values.shape[1])]
        yield names + labels, np.hstack([values, _labels(raw, labels)]) if labels else values


def _raw_batches(
    path: Path | str, options: FileOptions, assembler: BatchAssembler
) -> Iterator[RawBatch]:
    for part in list_parts(path):
        if part.fields:
            raise InputError(f"{path}: its folders' names hold columns; name the files to read")
        with open_input(part.path) as source:
            while not source.start():
                pass
            for chunk in read_chunks(ReadContext(source, options, assembler, all_numbers=True)):
                yield chunk.decode()


def check_upserts(batch: Batch, path: Path | str) -> None:
    """Raise for the first record of a batch that is rejected, or is no vector."""
    if batch.rejected:
        raise InputError(f"{batch.rejected[0].place}: {batch.rejected[0].cause}")
    if batch.actions:
        raise InputError(f"{_name(path)}: it holds deletes or other changes, not vectors alone")


def _name(path: Path | str) -> str:
    return "stdin" if str(path) == "-" else str(path)


def _doubles(raw: RawBatch, batch: Batch) -> Doubles:
    if isinstance(raw.vectors, np.ndarray):
        return raw.vectors.astype(np.float64)
    matrix = np.zeros(batch.vectors.shape)
    for row, values in zip(matrix, raw.vectors, strict=True):
        if isinstance(values, SparseVector):
            row[values.indices] = values.values
        else:
            row[:] = values
    return matrix


def _labels(raw: RawBatch, names: list[str]) -> Doubles:
    rows = []
    for row, text in enumerate(raw.payloads or [None] * len(raw.ids)):
        payload = orjson.loads(text or b"{}")
        for name in names:
            if type(payload.get(name)) not in (int, float):
                place = raw.reject(raw.origins[row] if raw.origins else row, "").place
                raise InputError(f"{place}: {name!r} is not a number, as it is in the first record")
        rows.append([payload[name] for name in names])
    return np.array(rows, np.float64)
