"""Parquet, and Arrow's own file and stream forms. Feather is the file form."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jlstream.errors import InputError, import_extra
from jlstream.formats.chunks import ReadContext, RowChunk
from jlstream.formats.files.readers.arrow_tables import SAMPLE_ROWS, table_chunks
from jlstream.formats.raw_batch import BATCH_BYTES, rows_per_batch
from jlstream.limits import MAX_RECORD_BYTES

FILE_MAGIC = b"ARROW1"
STREAM_MAGIC = b"\xff\xff\xff\xff"
MOST_BATCH_BYTES = 2 << 30  # Feather's 65,536 rows a batch, at 4,096 float64 values.
_FRAME_MAGICS = (0x184D2204, 0xFD2FB528)  # LZ4's and Zstandard's.


def read_parquet(context: ReadContext) -> Iterator[RowChunk]:
    """Yield a file's rows, holding a few pages of each column at a time."""
    arrow = import_extra("pyarrow", extra="parquet", feature="Reading Parquet")
    parquet = import_extra("pyarrow.parquet", extra="parquet", feature="Reading Parquet")
    with _damage_named("Parquet", arrow):
        file = parquet.ParquetFile(
            context.source.seekable(),
            buffer_size=1 << 16,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        step, total = rows_per_batch(_row_bytes(file)), max(file.metadata.num_rows, 1)
        batches = file.iter_batches(step, use_threads=False)
        tables = ((arrow.Table.from_batches([batch]), step) for batch in batches)
        yield from table_chunks(tables, arrow, context, lambda done: done / total)


def read_arrow(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of a file or a stream, holding one of its record batches at a time."""
    arrow = import_extra("pyarrow", extra="arrow", feature="Reading Arrow")
    source = context.source
    options = arrow.ipc.IpcReadOptions(use_threads=False)
    is_stream = not source.head.startswith(FILE_MAGIC)
    file = _LimitedFile(source.stream() if is_stream else source.seekable())
    with _damage_named("Arrow", arrow):
        if is_stream:
            batches = arrow.ipc.open_stream(file, options=options)
        else:
            reader = arrow.ipc.open_file(file, options=options)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        size = source.status.st_size if file.seekable() else 0
        yield from table_chunks(
            _tables(batches, arrow), arrow, context, lambda _: file.tell() / size if size else None
        )
        if is_stream and file.read(1):
            raise InputError("more follows the end of the stream; give joined files one by one")


@contextmanager
def _damage_named(format: str, arrow: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
        raise InputError(f"the {format} file is damaged ({error!s:.200})") from None


def _row_bytes(file: Any) -> int:
    """Return the mean size of a decoded row, in the row group where that is largest."""
    largest = 0
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        rows = max(group.num_rows, 1)
        stored = _checked_row(group.total_byte_size // rows)
        # On damaged metadata, `column` aborts the process, whereas reading a row raises.
        next(file.iter_batches(1, row_groups=[number], use_threads=False), None)
        values = sum(group.column(at).num_values for at in range(group.num_columns))
        largest = max(largest, stored, _checked_row(4 * values // rows))
    return largest


def _checked_row(size: int) -> int:
    if size > MAX_RECORD_BYTES:
        raise InputError(f"a row has {size} bytes, above the limit of {MAX_RECORD_BYTES}")
    return size


def _tables(batches: Iterator[Any], arrow: Any) -> Iterator[tuple[Any, int]]:
    """Join batches that are too short to show the columns' roles."""
    held: list[Any] = []
    rows = size = 0
    for batch in batches:
        batch.validate(full=True)  # pyarrow trusts a file's offsets, and would read past them.
        if len(batch):
            held.append(batch)
            rows, size = rows + len(batch), size + batch.nbytes
        if rows >= SAMPLE_ROWS or size >= BATCH_BYTES:
            yield arrow.Table.from_batches(held), rows_per_batch(_checked_row(size // rows))
            held, rows, size = [], 0, 0
    if held:
        yield arrow.Table.from_batches(held), rows_per_batch(_checked_row(size // rows))


class _LimitedFile(io.RawIOBase):
    """Refuses a record batch above the limit. pyarrow reads each whole, and has no such option."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._file.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def read(self, size: int = -1) -> bytes:
        _check_batch(size)
        content = self._file.read(size)
        # A packed buffer starts on a multiple of 8 bytes, with its unpacked length and a frame.
        words = np.frombuffer(content, "<i8", len(content) // 8)
        starts = words.view("<u4")[2::2]
        lengths = words[:-1][(starts == _FRAME_MAGICS[0]) | (starts == _FRAME_MAGICS[1])]
        _check_batch(int(lengths[(lengths > 0) & (lengths < 1 << 40)].sum()))
        return content


def _check_batch(size: int) -> None:
    if size > MOST_BATCH_BYTES:
        raise InputError(
            f"a record batch claims {size} bytes, above the limit of {MOST_BATCH_BYTES}; "
            "write the file with fewer rows a batch"
        )
