"""Files for commands that take every record or none."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from jlstream.arrays import Doubles, Matrix
from jlstream.batch import Batch, Id
from jlstream.errors import InputError
from jlstream.formats.chunks import Reading
from jlstream.formats.detection import read_chunks
from jlstream.formats.drafts import Assembler, Draft
from jlstream.formats.files import read_batches
from jlstream.formats.options import Expected, FileOptions
from jlstream.formats.sources import open_source
from jlstream.formats.vectors import Sparse


class Table(NamedTuple):
    """All the records of a file."""

    ids: list[Id]
    vectors: Matrix
    payloads: list[bytes | None]


def read_matrix(path: Path | str, options: FileOptions, expected: Expected | None = None) -> Table:
    """Return a whole file. A bad record, or a file without vectors, raises InputError."""
    batches = []
    for batch in read_batches(path, options, expected or Expected()):
        check_upserts(batch, path)
        if len(batch):
            batches.append(batch)
    if not batches:
        raise InputError(f"{_name(path)}: there are no vectors")
    return Table(
        [name for batch in batches for name in batch.ids],
        np.concatenate([batch.vectors for batch in batches]),
        [payload for batch in batches for payload in batch.payloads or [None] * len(batch)],
    )


def read_columns(path: Path | str, options: FileOptions) -> Iterator[tuple[list[str], Doubles]]:
    """Yield the numbers of a file at full precision, with the names of their columns.

    They are the numeric columns of a table or of flat JSON objects, but the id; or else the vector,
    whose columns are named from "1", and after it the numeric fields of the first payload.
    """
    assembler = Assembler(Expected())
    labels: list[str] | None = None
    with open_source(path) as source:
        while not source.start():
            pass
        for chunk in read_chunks(Reading(source, options, assembler, all_numbers=True)):
            draft = chunk.draft()
            batch, _ = assembler.assemble(draft)
            check_upserts(batch, path)
            if not len(batch):
                continue
            values = _doubles(draft, batch)
            if draft.columns is not None:
                yield list(draft.columns), values
                continue
            if labels is None:
                first = orjson.loads(batch.payloads[0] or b"{}") if batch.payloads else {}
                labels = [name for name, value in first.items() if type(value) in (int, float)]
            names = [str(number + 1) for number in range(values.shape[1])]
            yield names + labels, np.hstack([values, _labels(draft, labels)]) if labels else values


def check_upserts(batch: Batch, path: Path | str) -> None:
    """Raise for the first record of a batch that is rejected, or is no vector."""
    if batch.rejected:
        raise InputError(f"{batch.rejected[0].place}: {batch.rejected[0].cause}")
    if batch.actions:
        raise InputError(f"{_name(path)}: it holds deletes or other changes, not vectors alone")


def _name(path: Path | str) -> str:
    return "stdin" if str(path) == "-" else str(path)


def _doubles(draft: Draft, batch: Batch) -> Doubles:
    if isinstance(draft.vectors, np.ndarray):
        return draft.vectors.astype(np.float64)
    matrix = np.zeros(batch.vectors.shape)
    for row, values in zip(matrix, draft.vectors, strict=True):
        if isinstance(values, Sparse):
            row[values.indices] = values.values
        else:
            row[:] = values
    return matrix


def _labels(draft: Draft, names: list[str]) -> Doubles:
    rows = []
    for row, text in enumerate(draft.payloads or [None] * len(draft.ids)):
        payload = orjson.loads(text or b"{}")
        for name in names:
            if type(payload.get(name)) not in (int, float):
                place = draft.reject(draft.origins[row] if draft.origins else row, "").place
                raise InputError(f"{place}: {name!r} is not a number, as it is in the first record")
        rows.append([payload[name] for name in names])
    return np.array(rows, np.float64)
