"""Lines of delimited text to rows of cells."""

import csv
from collections.abc import Iterator
from typing import NamedTuple

from jlstream.errors import InputError
from jlstream.formats.text import Line
from jlstream.limits import MAX_INPUT_DIM, MAX_RECORD_BYTES

_MAX_CELLS = 2 * MAX_INPUT_DIM  # The longest vector, and as much again for labels.


class CsvRow(NamedTuple):
    """A row that is not blank, without the empty cells at its end."""

    line: int
    text: bytes
    cells: list[str]
    fault: str | None = None


def decode_line(text: bytes) -> str:
    """Return a line as text. Bytes that are not UTF-8 are found later, row by row."""
    return text.decode(errors="replace").lstrip("\ufeff").rstrip("\x1a")


def rows(lines: Iterator[Line | None], delimiter: str) -> Iterator[CsvRow | None]:
    """Yield rows, which may span lines inside quotes, and None for a pause."""
    held: list[Line] = []
    size = 0

    def feed() -> Iterator[str]:
        nonlocal size
        for line in lines:
            if line is None:
                yield ""  # This ends no quoted cell, and else makes an empty row.
                continue
            held.append(line)
            size += len(line[1])
            if size > MAX_RECORD_BYTES:
                raise InputError(
                    f"line {held[0][0]}: the row is longer than the limit of {MAX_RECORD_BYTES} "
                    "bytes; is a quote left open?"
                )
            if len(line[1]) > _MAX_CELLS and line[1].count(delimiter.encode()) > _MAX_CELLS:
                raise InputError(f"line {line[0]}: more values than the limit of {MAX_INPUT_DIM}")
            yield decode_line(line[1])

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        held.clear()
        size, fault = 0, None
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            cells, fault = _leniently(held, delimiter, error)
        while cells and not cells[-1].strip():
            cells.pop()
        if not held:
            yield None
        elif cells or fault:
            text = b"".join(part for _, part in held).rstrip(b"\r\n")
            yield CsvRow(held[0][0], text, cells, fault or _encoding_fault(text))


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
        return f"not UTF-8 at byte {error.start}; set encoding, for instance to cp1252"
    return None
