"""The layout of delimited text, from its first rows: the delimiter, the header and the columns."""

import re
from collections import Counter
from collections.abc import Sequence

from jlstream.errors import InputError
from jlstream.formats.csv.cells import cell_kind
from jlstream.formats.csv.profiles import ColumnProfile, is_usual_name
from jlstream.formats.csv.rows import CsvRow
from jlstream.formats.csv.rows import rows as split_rows
from jlstream.formats.records.fields import ID_NAMES, VECTOR_NAMES, suggests_vector

Cells = list[str]

_DATA = ("number", "vector")
MAX_TITLE_ROWS = 30
_NAMES = {" ": "space", "\t": "tab"}
_VALUE = r"[-+−]?\d+(?P<point>[.,]\d+)?(?:e[-+]?\d+)?"
_LIBSVM_ENTRY = re.compile(rf"\d+:{_VALUE}")
_TIME = re.compile(r"\d:\d\d:\d\d")
_OPEN_VECTOR = re.compile(rb"(?:[\w.]{0,20}[\[(]+)?[-+ .]*\d")
_OPEN = r"(?:\S{0,12}[\[({<])?"
_ENDS_IN_VALUE = re.compile(rf"(?P<text>.*?\S)(?P<mark>[\s,;|:=])\s*{_OPEN}{_VALUE}", re.IGNORECASE)
_STARTS_WITH_VALUE = re.compile(rf"{_VALUE}(?P<mark>[\s,;|:=])\s*(?P<text>\S.*)", re.IGNORECASE)


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that is evident, or else leaves the least text outside the data."""
    present = [mark for mark in ",\t;|" if any(mark in line for line in lines)]
    for mark in present:
        if any(_names_vector(line, mark) for line in lines[:MAX_TITLE_ROWS]):
            return mark
    tables = {mark: _split(lines, mark) for mark in present or ","}
    if len(evident := [mark for mark in present if _is_evident(tables[mark], mark)]) == 1:
        return evident[0]
    if not evident and _is_evident(spaced := _split(lines, " "), " ") and not _is_padded(spaced):
        return " "
    steady = [mark for mark in present if sum(mark in line for line in lines) > len(lines) / 2]
    scores = {mark: _stray_text(table) for mark, table in tables.items()}
    if not steady or not any(found for _, found in scores.values()):
        scores[" "] = _stray_text(_split(lines, " "))
    return min(scores, key=lambda mark: (not scores[mark][1], scores[mark][0]))


def _split(lines: Sequence[str], delimiter: str) -> list[CsvRow]:
    return list(filter(None, split_rows(enumerate(map(str.encode, lines), 1), delimiter)))


def _is_padded(spaced: Sequence[CsvRow]) -> bool:
    """Tell spaces that only follow another delimiter."""
    return all(any(cell.endswith((*",\t;|",)) for cell in row.cells) for row in spaced[-3:])


def _is_evident(table: Sequence[CsvRow], delimiter: str) -> bool:
    """Tell rows of one width that have a header, or quotes at the edges of their cells."""
    if not table:
        return False
    mark, last = delimiter.encode(), table[-1]
    if not last.cells and len(table) < 3:  # The sample ends inside a vector of many lines.
        opening = (mark + last.text).partition(b"\n")[0].rpartition(mark + b'"')[2]
        return b"\n" in last.text and bool(_OPEN_VECTOR.match(opening))
    top, *below = (row.cells for row in table if row.cells or row is not last)
    alike = sum(len(cells) == len(top) for cells in below)
    if len(top) < 2 or alike < 0.9 * len(below) or (below and len(below[0]) != len(top)):
        return False
    if below and not has_data(top) and not re.search('[,\t;|"]', "".join(top)):
        return True
    quoted = [row for row in table if b'"' + mark in row.text.partition(mark + b'"')[2][1:] + mark]
    return 2 * len(quoted) > len(below) and any(has_data(row.cells) for row in quoted)


def check_delimiter(columns: Sequence[ColumnProfile], delimiter: str) -> None:
    """Refuse a table without a header where a first or last value may be stuck to its text."""
    entries = [cell for column in columns[1:] for cell in column.cells[:1]]
    if len(entries) > 1 and all(map(_LIBSVM_ENTRY.fullmatch, entries)):
        raise InputError("its rows are in LIBSVM's form, which is not read; save them as .npy")
    for at, column in enumerate(columns):
        for beside, pattern in ((at + 1, _ENDS_IN_VALUE), (at - 1, _STARTS_WITH_VALUE)):
            if column.kind == "number" or not 0 <= beside < len(columns):
                continue
            mark = _stuck_by(column, pattern) if columns[beside].kind == "number" else None
            counts = columns[beside].whole and len(column.cells) > 2
            if mark and mark["mark"] != delimiter and (mark["point"] or counts):
                raise _two_delimiters(column, mark["mark"], delimiter)


def _two_delimiters(column: ColumnProfile, other: str, delimiter: str) -> InputError:
    cell = column.cells[0]
    # Where a bracket is left open, this delimiter has cut a vector apart.
    or_else = "" if "[" in cell else f", or else set delimiter to {_name(delimiter)!r}"
    return InputError(
        f"column {column.name} holds {cell[:40]!r}, so the row may have two delimiters; "
        f"set delimiter to {_name(other)!r} if that parts the vector from the rest{or_else}"
    )


def _stuck_by(column: ColumnProfile, pattern: re.Pattern[str]) -> re.Match[str] | None:
    """Names such as "item 5" and "item 6" need their numbers to differ, and an id does not."""
    edge = slice(-200, None) if pattern is _ENDS_IN_VALUE else slice(200)
    found = [pattern.fullmatch(cell[edge]) for cell in column.cells if cell[-1] not in "])}"]
    parts = [m for m in found if m and (column.kind == "text" or m["text"].isdigit())]
    parts = [m for m in parts if not _TIME.search(m.string)]
    stuck = len(parts) == len(column.cells) and len({match["mark"] for match in parts}) == 1
    are_names = pattern is _ENDS_IN_VALUE and len({match["text"] for match in parts}) < len(parts)
    return parts[0] if stuck and not are_names else None


def _name(delimiter: str) -> str:
    return _NAMES.get(delimiter, delimiter)


def _names_vector(line: str, delimiter: str) -> bool:
    cells = [cell.strip().lower() for cell in line.split(delimiter, 100)]
    return not set(cells).isdisjoint(ID_NAMES) and not set(cells).isdisjoint(VECTOR_NAMES)


def _stray_text(table: Sequence[CsvRow]) -> tuple[int, bool]:
    """Return how much is neither number nor vector, and whether anything is."""
    stray, found = 0, False
    for one in table:
        row, line = one.cells, one.text.decode()
        stray += 0 if row else len(line.partition("\n")[0])
        for cell in filter(None, map(str.strip, row)):
            kind, closed = cell_kind(cell), cell.endswith(tuple("])}>")) or "}/" in cell
            opened = re.match(r"[\w.]{0,20}[\[({]", cell)
            if kind == "number" or (kind == "vector" and opened and closed):
                found = True
            elif kind == "vector" and opened:
                stray += 1000  # The delimiter has cut a vector apart.
            elif kind == "vector" and _is_whole_list(cell, row, f'"{cell}' in line):
                stray, found = stray + 1, True  # Numbers in cells of their own are likelier still.
            else:
                stray += len(cell) + 1
    return stray, found


def _is_whole_list(cell: str, row: Cells, quoted: bool) -> bool:
    """Tell a list without brackets from an id and the first value, which a delimiter has missed."""
    marks = {mark.strip(" ") or " " for mark in re.findall(r"[\s,;|]+", cell)}
    if (quoted and len(row) > 1) or not marks:
        return True
    if len(row) == 1 and re.search(r"[^-+−.,;|\deE\s]", cell):
        return False
    if "\t" in cell or len(marks - set(",")) > 1 or re.match(r"[^-+−.\d]", cell):
        return False
    return len(re.findall(r"[\s,;|]+", cell)) + 1 >= sum(cell_kind(c) == "number" for c in row)


def find_header(rows: Sequence[Cells], stated: bool | None) -> tuple[Cells | None, int]:
    """Return the header, and the index of the first row after it and any titles.

    The rows are trimmed, with no empty cell at their ends.
    """
    width = usual_width(rows)
    found: list[int] = []
    for at, row in enumerate(rows[:MAX_TITLE_ROWS]):
        wide = len(row) >= width - 1 and 2 * sum(map(bool, row)) >= min(width, 2 * len(row) - 1)
        if stated is not False and wide and _is_header(row, rows[at + 1 :], stated):
            found.append(at)
        elif has_data(row) and sum(map(bool, row)) > min(2, width - 1):
            break
    if stated and not found:
        found = [next(at for at, row in enumerate(rows) if len(row) >= width)]
    if found:
        # Above a header there may be a title as wide as it, and below it a bad first record.
        known = [at for at in found if any(map(is_usual_name, rows[at]))]
        known = known or ([] if any(map(has_data, rows)) else found)
        at = known[0] if known else max(found, key=lambda at: (len(rows[at]) >= width, at))
        header = [rows[at][0].removeprefix("# "), *rows[at][1:]]
        if len(header) >= width:
            return header, at + 1
        if _spills(header, rows[at + 1 :]):
            return header, at + 1
        if known or len(header) > 1:  # R leaves the name of its row labels out.
            return ["", *header], at + 1
    titles = (len(row) != width or row[0].startswith("#") for row in rows)
    start = next((at for at, t in enumerate(titles) if not t or has_data(rows[at])), 0)
    above = rows[start - 1] if start and stated is None else []
    if len(above) > 1 and _spills(above, rows[start:]):
        return above, start
    if len(above) > 1 and len(above) < width and any(map(_names_a_part, above)):
        raise InputError(
            f"the header names {len(above)} columns, and the rows have {width} cells; "
            "put the vector in double quotes, or set header to 'false' if that line is a title"
        )
    return None, start


def _names_a_part(cell: str) -> bool:
    return is_usual_name(cell) or suggests_vector(cell)


def _spills(header: Cells, below: Sequence[Cells]) -> bool:
    """Tell a last column whose vector was written without quotes, and so fills many cells."""
    rows = [row for row in below if len(row) > len(header)]
    return bool(rows and suggests_vector(header[-1])) and all(
        cell_kind(cell) == "number" for cell in rows[-1][len(header) - 1 :]
    )


def usual_width(rows: Sequence[Cells]) -> int:
    """Return the commonest number of cells in a row of data."""
    data = [row for row in rows if has_data(row)] or rows
    return Counter(len(row) for row in reversed(data)).most_common(1)[0][0]


def has_data(row: Cells) -> bool:
    """Tell a row with a number or a vector."""
    return any(cell_kind(cell) in _DATA for cell in row)


def _is_header(row: Cells, below: Sequence[Cells], stated: bool | None) -> bool:
    kinds = [cell_kind(cell) for cell in row]
    numeric = [at for at, kind in enumerate(kinds) if kind in _DATA]
    if not numeric:
        return True
    if "vector" in kinds:
        return False
    alike = [other for other in below[:20] if len(other) == len(row)]
    if any(
        is_usual_name(cell) and all(other[at] != cell for other in alike)
        for at, cell in enumerate(row)
    ):
        return True
    counts = len(numeric) > 1 and [row[at] for at in numeric] == [*map(str, range(len(numeric)))]
    if not (counts and alike):
        texts = [at for at, kind in enumerate(kinds) if kind == "text"]
        over_numbers = [at for at in texts if alike and cell_kind(alike[-1][at]) in _DATA]
        return len(over_numbers) > len(numeric)
    # pandas names columns 0, 1, 2, ... and writes a point in every float.
    if (
        stated
        or not row[0]
        or not any(o[at].lstrip("-").isdigit() for o in alike for at in numeric)
    ):
        return True
    raise InputError(
        "the first row counts 0, 1, ..., as a header or as a vector may; "
        "set header to 'true' or 'false' (--header, --no-header)"
    )
