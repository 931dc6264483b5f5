"""Finding the column whose cells are whole vectors. One that may be is never passed over."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext
from jlstream.formats.csv.profiles import LONG_SERIES, ColumnProfile, series
from jlstream.formats.records.fields import ID_NAMES, VECTOR_NAMES, suggests_vector
from jlstream.formats.records.printed import float_type, is_vector_text, packed_bytes
from jlstream.formats.records.rows import vector_advice
from jlstream.formats.records.vectors import SparseVector, read_vector
from jlstream.limits import MAX_INPUT_DIM

_LONGEST_DIGEST = 96  # SHA-512 in hex, taken for base64. Longer bytes of one size may be values.
_PROSE = re.compile(r"[^\W\d]+,? ")  # Far quicker to tell than a vector, and most labels are it.

log = logging.getLogger(__name__)


class _Candidate(NamedTuple):
    name: str
    length: int
    """Of its vectors, or about that where they cannot be read."""
    fault: str | None
    listed: bool
    """Its cells are lists in brackets, or of a list's type."""
    whole: bool


def find_vector_column(
    columns: Sequence[ColumnProfile], free: Sequence[int], context: ReadContext
) -> int | None:
    """Return the vector's column, or None if the dimensions have a column each."""
    free = [at for at in free if columns[at].word not in ID_NAMES]
    numbers = sum(columns[at].kind == "number" for at in free)
    run = len(series(columns, free))
    others = [at for at in free if columns[at].kind != "number"]
    places = [at for at in others if columns[at].word in VECTOR_NAMES]
    places = places or [at for at in others if _may_hold_vectors(columns[at], run > 0)]
    found = {at: _candidate(columns[at]) for at in places}
    firm = {at: one for at, one in found.items() if one.listed or suggests_vector(one.name)}
    run = run if run >= LONG_SERIES else 0
    shortest = 3 if numbers > 2 else 0  # Beside more numbers, a bare pair is a place on a map.
    longest = max([run, shortest, *(one.length for one in firm.values())])
    rivals = {at: one for at, one in found.items() if at in firm or one.length >= longest}
    rivals = firm if context.all_numbers else rivals
    if not rivals:
        for one in found.values() if not context.all_numbers else ():
            log.warning(
                "%s: column %r is taken as a label; if it is the vector, set vector_field to %r",
                *(context.source.name, one.name, one.name),
            )
        return None
    (at, one), *rest = rivals.items()
    if rest:
        raise _two_columns(at, one.name, rest[0][0], rest[0][1].name)
    if one.fault and (len(columns[at].cells) > 1 or numbers):
        raise InputError(f"column {one.name!r} may be the vector, but {one.fault}")
    short = one.length <= numbers or (one.whole and one.length < LONG_SERIES)
    outnumbered = one.length < (numbers if one.whole else run)
    doubtful = outnumbered if one.listed else numbers and short
    if doubtful and not suggests_vector(one.name):
        raise InputError(
            f"the vector could be column {one.name!r}, or the columns of numbers; "
            f"set vector_field to {one.name!r}, or else set label_columns to {one.name!r}"
        )
    return at


def refuse_late_vectors(name: str, cells: Iterable[Any], width: int) -> None:
    """Stop at a vector in a label whose first rows had none, if it outdoes `width` dimensions."""
    for cell in cells:
        if isinstance(cell, str) and _PROSE.match(cell):
            continue
        if isinstance(cell, str | bytes) and len(cell) > 2 * width and is_vector_text(cell):
            try:
                vector = read_vector(cell)
            except InputError:
                continue
            values = vector.values if isinstance(vector, SparseVector) else vector
            if (vector.size or 0) > width and not np.array_equal(values, np.round(values)):
                raise InputError(
                    f"column {name!r} holds vectors in later rows, and other columns were taken "
                    f"as the dimensions; set vector_field to {name!r} and use a new store, "
                    f"or else set label_columns to {name!r}"
                )


def check_packing(column: ColumnProfile) -> None:
    """Refuse bytes of another type: taken as float32, they would give numbers all the same."""
    kinds = [float_type(packed) for packed in map(_packed, column.cells) if packed]
    kind = max(kinds, key=kinds.count, default=None)
    if kind not in (None, "float32"):
        raise InputError(
            f"column {column.name!r} holds {kind} as bytes, and those are read as float32; "
            "write it with astype('<f4').tobytes(), or with tolist()"
        )


def _two_columns(first_at: int, first: str, second_at: int, second: str) -> InputError:
    one, other = (first, second) if first != second else (f"{first_at + 1}", f"{second_at + 1}")
    return InputError(
        f"both {first!r} and {second!r} could be the vector; "
        f"set vector_field to {one!r} or {other!r}"
    )


def _may_hold_vectors(column: ColumnProfile, beside_series: bool) -> bool:
    if column.word == "payload" or (column.word == "metadata" and beside_series):
        return False
    if column.kind == "vector":
        return True
    if suggests_vector(column.name):  # But not `has_embedding`, or the `features` of a flat.
        return all(re.search(r"\d", str(cell)) for cell in column.cells)
    sizes = {len(_packed(cell) or b"") for cell in column.cells}
    return len(sizes) == 1 and sizes.pop() > _LONGEST_DIGEST


def _packed(cell: Any) -> bytes | None:
    if isinstance(cell, str):
        return packed_bytes(cell.strip())
    return cell if type(cell) is bytes else None


def _candidate(column: ColumnProfile) -> _Candidate:
    check_packing(column)
    lengths: Counter[int] = Counter()
    fault, whole = None, True
    for cell in column.cells:
        try:
            if column.word not in VECTOR_NAMES and (packed := _packed(cell)):
                _check_floats(packed)
            vector = read_vector(cell)
        except InputError as error:
            fault = fault or str(error)
            continue
        lengths[MAX_INPUT_DIM if vector.size is None else vector.size] += 1
        values = vector.values if isinstance(vector, SparseVector) else vector
        whole &= bool(np.all(values == np.round(values))) and not _packed(cell)
    if not column.cells:
        return _Candidate(column.name, MAX_INPUT_DIM, None, listed=True, whole=False)
    first = column.cells[0]
    if lengths:
        listed = first.endswith(tuple("])}>")) or "}/" in first if type(first) is str else True
        length = lengths.most_common(1)[0][0]
        return _Candidate(column.name, length, None, listed and not _packed(first), whole)
    mend = vector_advice(first, (column.name,)) if isinstance(first, dict) else ""
    if isinstance(first, str) and "[" in first and "]" not in first:
        mend = "; if the delimiter has cut it apart, put it in double quotes"
    fault = f"{fault}{mend}; if it is not the vector, set label_columns to {column.name!r}"
    length = len(re.findall(r"[\d.]+", text := str(first)))
    unknown = "..." in text or "…" in text or length < 2 or _packed(first)
    return _Candidate(column.name, MAX_INPUT_DIM if unknown else length, fault, False, False)


def _check_floats(packed: bytes) -> None:
    if packed.strip(b"\0") and not is_vector_text(packed):
        raise InputError("its bytes do not look like float32 values")
