"""An Excel workbook, whose sheet is read a row at a time and by the rules of any table."""

import datetime
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

from jlstream.errors import InputError, import_extra
from jlstream.formats.chunks import ReadContext, RowChunk
from jlstream.formats.csv.layout import MAX_TITLE_ROWS, has_data
from jlstream.formats.csv.reader import read_table
from jlstream.formats.csv.rows import CsvRow
from jlstream.formats.records.fields import listed
from jlstream.limits import MAX_RECORD_BYTES

MOST_HELD_BYTES = 256 << 20  # openpyxl holds all but the sheets in memory, at thrice the size.
_MOST_PACKING = 100  # Excel's sheets pack 5 to 30 times, and Apache POI stops at this ratio too.
_LAST_ROW = 1 << 20  # Excel's own limits.
_FULL_CELL = 32_767

log = logging.getLogger(__name__)


def read_xlsx(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the rows of the only sheet that has numbers, or of the one that `sheet` names."""
    openpyxl = import_extra("openpyxl", extra="xlsx", feature="Reading a workbook")
    file = context.source.seekable()
    with _damage_named():
        _check_sizes(zipfile.ZipFile(file))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheet = _sheet(book, context)
        context.reading.format = f"xlsx, sheet {sheet.title!r}"
        yield from read_table(_rows(sheet), "\t", context)


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and other parts, never read.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"the workbook is damaged ({error!s:.200})") from None


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """zipfile gives no more of a member than its stated size."""
    members = archive.infolist()
    for member in members:
        if member.file_size > max(MAX_RECORD_BYTES, _MOST_PACKING * member.compress_size):
            raise InputError(
                f"{member.filename!r:.60} unpacks to more than the limit of {_MOST_PACKING} times "
                "its size; save the sheet as CSV"
            )
    held = (m for m in members if not m.filename.startswith(("xl/worksheets/", "xl/media/")))
    if (size := sum(member.file_size for member in held)) > MOST_HELD_BYTES:
        raise InputError(
            f"its texts and styles have {size} bytes, above the limit of {MOST_HELD_BYTES}; "
            "save the sheet as CSV"
        )


def _sheet(book: Any, context: ReadContext) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if (stated := context.options.sheet) is not None:
        if stated not in sheets:
            raise InputError(f"no sheet {stated!r} among {listed(list(sheets))}")
        return sheets[stated]
    if len(sheets) == 1:
        return book.worksheets[0]
    firsts = {
        name: list(islice(_rows(sheet), MAX_TITLE_ROWS + 2)) for name, sheet in sheets.items()
    }
    tables = [name for name, rows in firsts.items() if any(has_data(row.cells) for row in rows)]
    if not tables:
        raise InputError(f"no sheet starts with numbers or vectors, among {listed(list(sheets))}")
    if len(tables) > 1:
        choices = " or ".join(map(repr, tables[:8]))
        raise InputError(f"{len(tables)} sheets have numbers; set sheet to {choices}")
    if others := [name for name, rows in firsts.items() if rows and name != tables[0]]:
        log.warning(
            "%s: passed over %s, for having no numbers", context.source.name, listed(others)
        )
    return sheets[tables[0]]


def _rows(sheet: Any) -> Iterator[CsvRow]:
    sheet.reset_dimensions()  # Some programs state a wrong size, and rows past it would be lost.
    rows = sheet.iter_rows(values_only=True)
    for number in range(1, _LAST_ROW + 2):
        with _damage_named():
            if (values := next(rows, None)) is None:
                return
        cells = [_text(value) for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if not cells:
            continue
        if sum(map(len, cells)) > MAX_RECORD_BYTES:
            raise InputError(f"row {number} is longer than the limit of {MAX_RECORD_BYTES} bytes")
        cut = any(len(cell) == _FULL_CELL and cell[-1] in "0123456789.,- " for cell in cells)
        fault = f"a cell was cut short at Excel's {_FULL_CELL} characters" if cut else None
        yield CsvRow(number, "\t".join(cells).encode(errors="replace"), cells, fault)
    raise InputError(f"the sheet has more rows than Excel's limit of {_LAST_ROW}")


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()  # Excel has one type for both.
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return "" if value is None else str(value)
