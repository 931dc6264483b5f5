"""The layout of delimited text, from its first rows: the delimiter, the header and the columns."""

import csv
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jlstream.errors import InputError
from jlstream.formats.csv.cells import CellKind, cell_kind, read_number
from jlstream.formats.csv.columns import ColumnProfile, is_usual_name
from jlstream.formats.records.fields import ID_NAMES, VECTOR_NAMES

Cells = list[str]

_DATA = ("number", "vector")
_MAX_TITLE_ROWS = 30


def find_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that leaves the least text outside numbers and vectors."""
    present = [mark for mark in ",\t;|" if any(mark in line for line in lines)]
    for mark in present:
        if any(_names_vector(line, mark) for line in lines[:_MAX_TITLE_ROWS]):
            return mark
    steady = [mark for mark in present if sum(mark in line for line in lines) > len(lines) / 2]
    scores = {mark: _stray_text(lines, mark) for mark in present or ","}
    if not steady or not any(found for _, found in scores.values()):
        scores[" "] = _stray_text(lines, " ")
    return min(scores, key=lambda mark: (not scores[mark][1], scores[mark][0]))


def _names_vector(line: str, delimiter: str) -> bool:
    cells = [cell.strip().lower() for cell in line.split(delimiter, 100)]
    return not set(cells).isdisjoint(ID_NAMES) and not set(cells).isdisjoint(VECTOR_NAMES)


def _stray_text(lines: Sequence[str], delimiter: str) -> tuple[int, bool]:
    """Return how much is neither number nor vector, and whether anything is."""
    stray, found = 0, False
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            for cell in map(str.strip, row):
                kind = cell_kind(cell)
                if kind == "number" or (kind == "vector" and cell.endswith(tuple("])}"))):
                    found = True
                elif kind == "vector" and "}/" not in cell:
                    stray += 1000  # The delimiter has cut a vector apart.
                elif cell:
                    stray += len(cell) + 1
    except csv.Error:
        return 1 << 60, False
    return stray, found


def find_header(rows: Sequence[Cells], stated: bool | None) -> tuple[Cells | None, int]:
    """Return the header, and the index of the first row after it and any titles.

    The rows are trimmed, with no empty cell at their ends.
    """
    width = usual_width(rows)
    found: list[int] = []
    for at, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        wide = len(row) >= width - 1 and 2 * sum(map(bool, row)) >= min(width, 2 * len(row) - 1)
        if stated is not False and wide and _is_header(row, rows[at + 1 :], stated):
            found.append(at)
        elif _has_data(row) and sum(map(bool, row)) > min(2, width - 1):
            break
    if stated and not found:
        found = [next(at for at, row in enumerate(rows) if len(row) >= width)]
    if found:
        # Above a header there may be a title as wide as it, and below it a bad first record.
        known = [at for at in found if any(map(is_usual_name, rows[at]))]
        at = known[0] if known else max(found, key=lambda at: (len(rows[at]) >= width, at))
        header = [rows[at][0].removeprefix("# "), *rows[at][1:]]
        if len(header) >= width:
            return header, at + 1
        if known or len(header) > 1:  # R leaves the name of its row labels out.
            return ["", *header], at + 1
    titles = (len(row) != width or row[0].startswith("#") for row in rows)
    return None, next((at for at, t in enumerate(titles) if not t or _has_data(rows[at])), 0)


def usual_width(rows: Sequence[Cells]) -> int:
    """Return the commonest number of cells in a row of data."""
    data = [row for row in rows if _has_data(row)] or rows
    return Counter(len(row) for row in reversed(data)).most_common(1)[0][0]


def _has_data(row: Cells) -> bool:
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
        "set header to true or false (--header, --no-header)"
    )


def describe_columns(names: Cells, rows: Sequence[Cells], decimal: str) -> list[ColumnProfile]:
    """Return what these rows show of each column."""
    fitting = [row for row in rows if len(row) <= len(names)] or rows
    columns = []
    for at, name in enumerate(names):
        cells = [row[at] for row in fitting if at < len(row) and row[at]]
        kinds = [cell_kind(cell) for cell in cells]
        numeric = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == "number"]
        numbers = np.array([read_number(cell, decimal) for cell in numeric], np.float64)
        whole = bool(numeric) and all(cell.lstrip("-+").isdigit() for cell in numeric)
        distinct = len(set(cells)) == len(cells)
        columns.append(
            ColumnProfile(name, _commonest(kinds), numbers[np.isfinite(numbers)], whole, distinct)
        )
    return columns


def _commonest(kinds: list[CellKind]) -> CellKind:
    votes = Counter(kind for kind in kinds if kind != "empty")
    return max(votes, key=lambda kind: (votes[kind], kind != "text")) if votes else "empty"
