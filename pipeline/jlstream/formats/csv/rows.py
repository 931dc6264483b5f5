"""Lines of delimited text to rows of cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from jlstream.errors import InputError
from jlstream.formats.csv.cells import cell_kind
from jlstream.formats.csv.words import split_word_row
from jlstream.formats.text import Line
from jlstream.limits import MAX_INPUT_DIM, MAX_RECORD_BYTES

_MAX_CELLS = 2 * MAX_INPUT_DIM  # The longest vector, and as much again for labels.
_PADDED_QUOTE = re.compile(r'" +(?:\t|\r?$)')
_END: Line = (0, b"")


class _StrayQuoteError(Exception):
    """A quote opens no cell: the lines after it are rows of their own."""


class CsvRow(NamedTuple):
    """A row that is not blank, without the empty cells at its end."""

    line: int
    text: bytes
    cells: list[str]
    fault: str | None = None


def decode_line(text: bytes) -> str:
    """Return a line as text. Bytes that are not UTF-8 are found later, row by row."""
    return text.decode(errors="replace").lstrip("\ufeff").rstrip("\x1a")


def rows(
    lines: Iterator[Line | None], delimiter: str, word_width: int | None = None
) -> Iterator[CsvRow | None]:
    """Yield rows, which may span lines inside quotes, and None for a pause.

    `word_width` is the number of cells in a list of words, where a quote is a letter like others.
    """
    held: list[Line] = []
    again: deque[Line] = deque()
    width = 0  # Of the last row.

    def take(line: Line) -> str:
        held.append(line)
        if len(line[1]) > _MAX_CELLS and line[1].count(delimiter.encode()) > _MAX_CELLS:
            raise InputError(f"line {line[0]}: more values than the limit of {MAX_INPUT_DIM}")
        return decode_line(line[1])

    def feed(first: str) -> Iterator[str]:
        yield first
        size, may_be_whole = len(held[0][1]), first.count(delimiter) + 1 >= width
        while (line := again.popleft() if again else next(lines, _END)) is not _END:
            if line is None:
                continue
            size += len(line[1])
            _check_size(size, held[0][0])
            text = take(line)
            if may_be_whole and _are_twins(first, text, delimiter):
                break
            yield text
        else:
            if len(held) > 1:
                return
        raise _StrayQuoteError

    while (line := again.popleft() if again else next(lines, _END)) is not _END:
        if line is None:
            yield None
            continue
        held.clear()
        _check_size(len(line[1]), line[0])
        first, fault = take(line), None
        cells = split_word_row(first, delimiter, word_width) if word_width else None
        try:
            cells = cells or next(
                csv.reader(feed(first), delimiter=delimiter, skipinitialspace=True, strict=True)
            )
        except (_StrayQuoteError, csv.Error) as error:
            # Tabs are often written with no quoting at all, and commas and semicolons never.
            is_letter = delimiter == "\t" and not _PADDED_QUOTE.search(first)
            if isinstance(error, _StrayQuoteError) or (
                is_letter and "end of data" not in str(error)
            ):
                again.extendleft(reversed(held[1:]))
                del held[1:]
                cells = [] if delimiter in ",;" else first.rstrip("\r\n").split(delimiter)
                fault = None if cells else "a quote is left open"
            else:
                cells, fault = _leniently(held, delimiter, error)
        while cells and not cells[-1].strip():
            cells.pop()
        if cells or fault:
            text = b"".join(part for _, part in held).rstrip(b"\r\n")
            cells = rejoined(cells, delimiter) if "[" in first else cells
            width = len(cells) or width
            yield CsvRow(line[0], text, cells, fault or _encoding_fault(text))


def rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Put a list in square brackets together again, where it was written without quotes."""
    for start, cell in enumerate(cells):
        if cell.startswith("[") and "]" not in cell and _is_value(cell.lstrip("[ ") or "0"):
            stop = next((at for at in range(start, len(cells)) if "]" in cells[at]), start)
            inside = [*cells[start + 1 : stop], cells[stop].rstrip("] ") or "0"]
            if stop > start and all(map(_is_value, inside)):
                return [*cells[:start], delimiter.join(cells[start : stop + 1]), *cells[stop + 1 :]]
            break
    return cells


def _is_value(cell: str) -> bool:
    return (bare := cell.strip().rstrip(",")) in ("", "...") or cell_kind(bare) == "number"


def _check_size(size: int, line: int) -> None:
    if size > MAX_RECORD_BYTES:
        raise InputError(
            f"line {line}: the row is longer than the limit of {MAX_RECORD_BYTES} bytes; "
            "is a quote left open?"
        )


def _are_twins(first: str, other: str, delimiter: str) -> bool:
    """Tell whether a line inside an open quote is a whole row, like the line that opened it."""
    if first.count(delimiter) != other.count(delimiter):
        return False
    data = 0
    for cell, twin in zip(first.split(delimiter), other.split(delimiter), strict=True):
        kind = cell_kind(cell.strip().removeprefix('"'))
        if cell.lstrip().startswith('"') and cell.count('"') % 2:
            if kind == "vector" or re.match(r'\s*"[\w.]*[\[(]', cell):
                return False  # NumPy wraps the lines of a long vector.
        elif kind in ("number", "vector"):
            if cell_kind(twin.strip().removeprefix('"')) != kind:
                return False
            data += 1
    return data > 0


def allow_long_cells() -> None:
    """Lift the csv module's limit on a cell, which a long vector passes."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD_BYTES))


def _leniently(held: list[Line], delimiter: str, error: csv.Error) -> tuple[list[str], str | None]:
    """Take a single line that has text after a closing quote, such as a space."""
    line = decode_line(held[0][1])
    if len(held) == 1 and line.count('"') % 2 == 0 and "\r" not in line.rstrip("\r\n"):
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)), None
    reach = f", up to line {held[-1][0]}" if len(held) > 1 else ""
    return [], f"a quote is left open or a line end is misplaced{reach} ({error!s:.60})"


def _encoding_fault(text: bytes) -> str | None:
    try:
        text.decode()
    except UnicodeDecodeError as error:
        return f"not UTF-8 at byte {error.start}; set encoding to 'cp1252', or to the file's"
    return None
