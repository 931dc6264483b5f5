"""What every file reader takes and yields."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jlstream.batch import Id, Rejected
from jlstream.errors import InputError
from jlstream.formats import headers
from jlstream.formats.input_stream import InputStream
from jlstream.formats.options import FileOptions
from jlstream.formats.raw_batch import BATCH_BYTES, BatchAssembler, RawBatch
from jlstream.formats.records.vectors import check_length

Item = TypeVar("Item")


@dataclass
class FileReading:
    """What a reader took as each part, by the names of fields, columns or arrays."""

    name: str = ""
    format: str = ""
    id: Sequence[str] = ()
    vector: Sequence[str] = ()
    payload: Sequence[str] = ()
    folder_fields: Sequence[str] = ()
    """Those of the payload that come from the names of its folders."""
    rows: int = 0
    """Those read in this pass, rejected ones included."""
    understood: bool = False
    """Some row could be taken apart, whether or not its vector was then fit to store."""
    dimensions: Sequence[str] = ()
    """The vector's columns, where each value has one."""
    numbered: bool = False
    """Some rows had no id."""


@dataclass(frozen=True)
class ReadContext:
    """One pass over a source."""

    source: InputStream
    options: FileOptions
    assembler: BatchAssembler
    cut: int = 0
    """A chunk must end after this many items, where an earlier pass stopped."""
    all_numbers: bool = False
    """Take a table's numeric labels as columns of the vector."""
    reading: FileReading = field(default_factory=FileReading)
    """For the reader to fill in."""

    def check_width(self, width: int) -> None:
        """Refuse a file whose rows are all of a wrong length."""
        check_length(width)
        if (wanted := self.assembler.input_dim) not in (None, width):
            raise InputError(f"each vector has {width} values, expected {wanted}")


@dataclass(frozen=True)
class RowChunk:
    """Lines or rows, not yet decoded, so that passing over them is cheap."""

    count: int
    content: Callable[[], Any]
    """Gives bytes that stand for the items. Joined, they do not depend on where chunks end."""
    decode: Callable[[], RawBatch]
    share: float | None = None
    """How much of the file is read, if the source's own count of bytes does not tell."""


def spans(total: int, step: int, cut: int) -> Iterator[tuple[int, int]]:
    """Split `total` rows into ranges of at most `step`, one of which ends at `cut`."""
    start = 0
    while start < total:
        stop = min(start + step, total, cut if cut > start else total)
        yield start, stop
        start = stop


def groups(
    items: Iterable[Item | None], size: Callable[[Item], int], context: ReadContext
) -> Iterator[list[Item]]:
    """Gather items into batches. None is a pause, which closes even an empty one."""
    group: list[Item] = []
    count = filled = 0
    limit, waited = context.assembler.batch_limit, False
    for item in items:
        if item is not None:
            group.append(item)
            count, filled = count + 1, filled + size(item)
            if len(group) < limit and filled < 2 * BATCH_BYTES and count != context.cut:
                continue
        elif group and context.assembler.input_dim is None and not waited:
            waited = True  # A lone first record should not settle the dimension.
            continue
        yield group
        group, filled, limit = [], 0, context.assembler.batch_limit
    if group:
        yield group


def rejected_row(
    place: str,
    cause: str,
    name: Id | None,
    vector: object,
    payload: bytes | None,
    original: bytes | None = None,
) -> Rejected:
    """Return a table's row as the plain JSON message, which can be mended and replayed."""
    record = {"id": name, "vector": vector, "payload": payload and json.loads(payload)}
    value = json.dumps({key: part for key, part in record.items() if part is not None}, default=str)
    extras = [(headers.PLAIN, b"1")] + ([(headers.ORIGINAL, original)] if original else [])
    return Rejected(place, cause, value.encode(), headers=extras)
