"""What the first rows of a table show of each column."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlstream.arrays import Doubles
from jlstream.formats.csv.cells import CellKind, cell_kind, read_number
from jlstream.formats.records.fields import ID_NAMES, PAYLOAD_NAMES, VECTOR_NAMES

LONG_SERIES = 8  # The fewest columns or rows whose pattern is not put down to chance.
TRIED_CELLS = 12  # Of a column, read as vectors: as many as the widest table's sample has.
_SERIES = re.compile(r"(\D*)(\d{1,9})\D?")


@dataclass(frozen=True)
class ColumnProfile:
    """Without a header, a column's name is its number."""

    name: str
    kind: CellKind
    numbers: Doubles
    whole: bool
    """Its numbers are written as integers."""
    distinct: bool
    cells: Sequence[Any] = ()
    """The first that are filled."""

    @property
    def word(self) -> str:
        """The name, whatever its case and spacing."""
        return plain_name(self.name)


def plain_name(name: str) -> str:
    """Return a column's name in lower case, with underscores for spaces."""
    return "_".join(name.lower().replace("-", " ").split())


def is_usual_name(name: str) -> bool:
    """Tell whether a cell is one of the names that mark a header."""
    word = plain_name(name)
    return word in (*ID_NAMES, *VECTOR_NAMES, *PAYLOAD_NAMES, "index", "label", "unnamed:_0")


def unique_names(names: Sequence[str]) -> list[str]:
    """Return the names for a payload, with `.1` after one that comes again, as pandas has it."""
    taken, counts, unique = set(names), Counter[str](), []
    for name in names:
        new = name
        while counts[name] and new in taken:
            new, counts[name] = f"{name}.{counts[name]}", counts[name] + 1
        counts[name] = counts[name] or 1
        taken.add(new)
        unique.append(new)
    return unique


def describe_columns(
    names: Sequence[str], rows: Sequence[Sequence[str]], decimal: str
) -> list[ColumnProfile]:
    """Return what these rows of text show of each column."""
    fitting = [row for row in rows if len(row) <= len(names)] or rows
    columns = []
    for at, name in enumerate(names):
        cells = [row[at] for row in fitting if at < len(row) and row[at]]
        kinds = [(cell, cell_kind(cell)) for cell in cells]
        numeric = [cell for cell, kind in kinds if kind == "number"]
        numbers = np.array([read_number(cell, decimal) for cell in numeric], np.float64)
        whole = bool(numeric) and all(cell.lstrip("-+").isdigit() for cell in numeric)
        distinct = len(set(cells)) == len(cells)
        kind = commonest_kind([kind for _, kind in kinds])
        first = [cell for cell, its in kinds if its == kind][:TRIED_CELLS]
        finite = numbers[np.isfinite(numbers)]
        columns.append(ColumnProfile(name, kind, finite, whole, distinct, first))
    return columns


def commonest_kind(kinds: Sequence[CellKind]) -> CellKind:
    """Return the kind of most cells that are filled."""
    votes = Counter(kind for kind in kinds if kind != "empty")
    return max(votes, key=lambda kind: (votes[kind], kind != "text")) if votes else "empty"


def series(columns: Sequence[ColumnProfile], free: Sequence[int]) -> list[int]:
    """Return the columns named like x0, x1, ... by their numbers, if no other stem has two.

    A tool that sorts names puts x10 before x2.
    """
    numeric = (at for at in free if columns[at].kind in ("number", "empty"))
    names = {at: match for at in numeric if (match := _SERIES.fullmatch(columns[at].word))}
    repeated = [stem for stem, count in Counter(m[1] for m in names.values()).items() if count > 1]
    members = (at for at, match in names.items() if [match[1]] == repeated)
    return sorted(members, key=lambda at: int(names[at][2]))
