"""Numbers in a table's cells, as spreadsheets and locales write them."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from jlstream.arrays import Doubles
from jlstream.errors import InputError
from jlstream.formats.records.printed import is_vector_text

CellKind = Literal["number", "vector", "text", "empty"]

_SPACERS = " '’\u00a0\u202f"
_NUMBER = re.compile(
    rf"""[-+−]?[$€£]?
    (?: (?: \d{{1,3}} (?:[.,{_SPACERS}]\d{{3}}){{1,6}} (?:[.,]\d*)? | \d+ (?:[.,]\d*)? | [.,]\d+ )
        (?:e[-+−]?\d+)? | nan | inf(?:inity)? )
    \s?[%$€£]?""",
    re.VERBOSE | re.IGNORECASE,
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "\\n"}  # \N is from COPY.
_FORMULA = re.compile(r"'*[-=+@\t\r]")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[.,{_SPACERS}]\d{{3}})+")


def cell_kind(cell: str) -> CellKind:
    """Tell what a trimmed cell holds, whatever the decimal mark."""
    if _NUMBER.fullmatch(cell):
        return "number"
    if cell.lower() in _MISSING:
        return "empty"
    return "vector" if is_vector_text(cell) else "text"


def find_decimal(numbers: Iterable[str], delimiter: str) -> str:
    """Return the decimal mark that most cells show. 1,234 and 1.234 alone show none."""
    votes = {".": 0, ",": 0}
    doubtful = {}
    for cell in numbers:
        if (at := max(cell.rfind("."), cell.rfind(","))) < 0:
            continue
        if _THOUSANDS.fullmatch(cell):
            doubtful[cell[at]] = cell
        elif cell.count(cell[at]) > 1:
            votes["," if cell[at] == "." else "."] += 1
        else:
            votes[cell[at]] += 1
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if "," in doubtful and (delimiter != ";" or "." in doubtful):
        raise InputError(
            f"the comma in {doubtful[',']} may mark decimals or thousands; "
            "set decimal to ',' or '.'"
        )
    return "," if "," in doubtful else "."


def read_numbers(cells: Sequence[str], decimal: str, names: Sequence[str]) -> Doubles:
    """Return a row's numbers, or raise InputError naming the column of the first that is none."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, np.float64)
        except ValueError:
            pass
    numbers = []
    for cell, name in zip(cells, names, strict=True):
        if (number := read_number(cell, decimal)) is None:
            marked = ("," if decimal == "." else ".") in cell and cell_kind(cell) == "number"
            other = "," if decimal == "." else "."
            hint = f" with the mark {decimal!r}; set decimal to {other!r}" if marked else ""
            shown = repr(cell[:40]) if cell.strip() else "empty"
            raise InputError(f"column {name!r} is {shown}, expected a number{hint}")
        numbers.append(number)
    return np.array(numbers)


def read_number(cell: str, decimal: str) -> float | None:
    """Return a cell's number, which may have its thousands marked."""
    whole, mark, fraction = cell.strip().replace("−", "-").partition(decimal)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"[^-\d]", "", whole)
    if "_" in cell or "." in whole + fraction:
        return None
    try:
        return float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        return None


def guard_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def read_text(cell: str) -> str:
    """Return a cell's text, without what keeps it text in a spreadsheet."""
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
