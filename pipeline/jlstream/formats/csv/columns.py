"""Which columns of a table are the vector, which is the id, and which are labels."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext
from jlstream.formats.csv.profiles import LONG_SERIES, ColumnProfile, plain_name, series
from jlstream.formats.csv.vector_column import check_packing, find_vector_column
from jlstream.formats.records.fields import ID_NAMES, PAYLOAD_NAMES, listed

_INDEX_NAME = re.compile(
    r"|#|unnamed:_\d+|__index_level_0__|level_0|index|idx|row(_?(no|num|number))?|no\.?|nr\.?"
)
_LABEL_NAME = re.compile(
    r"labels?|class|target|category|species|variety|cluster|group|type|split|fold|key|uuid|"
    r"timestamp|.+_(id|idx|index|key|label|class|no)|id_.+"
)
_CAMEL_ID = re.compile(r".*[a-z](Id|ID)")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ColumnRoles:
    """Column positions. The vector is in one `cell`, or else in the `dimensions`."""

    id: int | None
    counter: int | None
    """A column that only counts rows, as pandas writes one. Another file has the same numbers."""
    cell: int | None
    dimensions: list[int]
    payload: int | None
    labels: list[int]
    watched: list[int]
    """Labels that may yet turn out to hold the vector, where the dimensions are a guess."""


def choose_roles(
    columns: Sequence[ColumnProfile], context: ReadContext, *, named: bool
) -> ColumnRoles:
    """Follow the options, then the names, then the values. Raise where these leave a doubt."""
    options = context.options
    labels = {at for name in options.label_columns for at in _select(columns, name)}
    stated = [at for name in options.vector_columns for at in _select(columns, name)]
    everything = options.vector_columns == ("all",)
    free = [at for at in range(len(columns)) if at not in labels]
    free = free if everything else [at for at in free if at not in stated]
    cell = None
    if options.vector_field:
        check_packing(columns[cell := _find(columns, options.vector_field)])
    elif not stated:
        named_id = _find(columns, options.id_field) if options.id_field else None
        cell = find_vector_column(columns, [at for at in free if at != named_id], context)
    free = [at for at in free if at != cell]
    if everything and not options.id_field:
        free = [at for at in free if columns[at].kind != "number"]
    id_at, counter, dropped = _identity(columns, free, options.id_field, named)
    if id_at is not None and not options.id_field and _is_index(columns[id_at]):
        # Only the first rows are known to differ, and pandas repeats an index in joined frames.
        log.warning(
            "%s: the index in column %d is taken as the id, so rows that share a number replace "
            "each other; set id_field to '%d' if that is right, or else set label_columns to '%d'",
            *(context.source.name, *[id_at + 1] * 3),
        )
    rest = [at for at in range(len(columns)) if at not in (cell, id_at, counter, *dropped)]
    numeric = [at for at in rest if columns[at].kind == "number"]
    if everything:
        dimensions = [at for at in numeric if at not in labels]
    elif stated or cell is not None:
        dimensions = [at for at in dict.fromkeys(stated) if at != id_at and at not in labels]
    elif context.all_numbers:
        dimensions = [at for at in numeric if at not in labels]
    else:
        dimensions = _dimensions(columns, [at for at in rest if at not in labels], context, named)
    if cell is None and not dimensions:
        raise _no_vector(columns)
    chosen = set(dimensions)
    rest = [at for at in rest if at not in chosen]
    payload = next((at for at in rest if columns[at].word in PAYLOAD_NAMES), None)
    if options.payload_field:
        payload = None if options.payload_field == "." else _find(columns, options.payload_field)
    reading = context.reading
    reading.id = [] if id_at is None else [columns[id_at].name or str(id_at + 1)]
    reading.vector = [columns[at].name or str(at + 1) for at in dimensions or [cell or 0]]
    reading.payload = [columns[at].name or str(at + 1) for at in rest]
    rest = [at for at in rest if at != payload]
    guessed = cell is None and not stated and not context.all_numbers
    texts = [at for at in rest if at not in labels and columns[at].kind in ("text", "empty")]
    return ColumnRoles(id_at, counter, cell, dimensions, payload, rest, texts if guessed else [])


def _no_vector(columns: Sequence[ColumnProfile]) -> InputError:
    names = listed([column.name for column in columns])
    text = "".join(map(str, columns[0].cells)) if len(columns) == 1 else ""
    marks = Counter(re.findall(r"[^\w\s.+\-\"'](?=[-+]?\.?\d)", text)).most_common(1)
    mend = f"; if {marks[0][0]} parts the cells, set delimiter to {marks[0][0]!r}" if marks else ""
    return InputError(f"no column holds numbers or vectors, among {names}{mend}")


def _find(columns: Sequence[ColumnProfile], name: str) -> int:
    found = [at for at, column in enumerate(columns) if column.name == name]
    found = found or [at for at, column in enumerate(columns) if column.word == plain_name(name)]
    if not found and name.isdecimal() and 1 <= int(name) <= len(columns):
        return int(name) - 1
    if not found:
        raise InputError(f"no column {name!r} among {listed([column.name for column in columns])}")
    return found[0]


def _select(columns: Sequence[ColumnProfile], text: str) -> range:
    if text == "all":
        return range(len(columns))
    first, colon, last = text.partition(":")
    if not colon or any(column.name == text for column in columns):
        first = last = text
    stop = _find(columns, last) + 1 if last else len(columns)
    if not (span := range(_find(columns, first) if first else 0, stop)):
        raise InputError(f"the columns {text!r} run backwards")
    return span


def _identity(
    columns: Sequence[ColumnProfile], free: list[int], stated: str | None, named: bool
) -> tuple[int | None, int | None, list[int]]:
    """Return the id column, a row counter, and the counters that an id makes needless."""
    filled = [at for at in free if columns[at].kind != "empty"]
    indexes = [at for at in filled if named and _INDEX_NAME.fullmatch(columns[at].word)]
    indexes = [at for at in indexes if columns[at].whole or columns[at].kind == "text"]
    counters = [at for at in indexes if _counts(columns[at]) and columns[at].numbers[0] in (0, 1)]
    if stated:
        return _find(columns, stated), None, counters
    for name in ID_NAMES:
        if len(found := [at for at in free if columns[at].word == name]) > 1:
            raise InputError(f"two columns are named {name!r}; set id_field to '{found[0] + 1}'")
        if found:
            return found[0], None, counters
    if not named:
        indexes = [at for at in filled[:1] if columns[at].kind == "text"]
    id_at = next((at for at in indexes if at not in counters and columns[at].distinct), None)
    return id_at, counters[0] if counters and id_at is None else None, counters


def _dimensions(
    columns: Sequence[ColumnProfile], free: list[int], context: ReadContext, named: bool
) -> list[int]:
    numeric = [at for at in free if columns[at].kind == "number"]
    numbered = series(columns, free) if named else []
    found = [at for at in numeric if not (named and _is_label(columns[at]))]
    if len(numbered) >= LONG_SERIES and len(numbered) > len(found) / 2:
        found = numbered
    elif len(found) != context.assembler.input_dim:
        members = set(numbered)
        others = [at for at in found if at not in members]
        _refuse_doubts(columns, found, others, context, named)
        if numbered and others:
            log.warning(
                "%s: the vector takes in %s beside the numbered columns; "
                "label_columns overrules that, for a new store",
                *(context.source.name, listed([columns[at].name for at in others])),
            )
    if sorted(numbered) == found:
        found = numbered
    blank = [at for at in free if columns[at].kind == "empty" and columns[at].name]
    if left_out := sorted({*numeric, *blank} - set(found)):
        names = listed([columns[at].name for at in left_out])
        log.warning(
            "%s: %s taken as a label, not as a dimension; vector_columns overrules that",
            context.source.name,
            f"column {names} is" if len(left_out) == 1 else f"each of {names} is",
        )
    return found


def _is_index(column: ColumnProfile) -> bool:
    """Tell an index of numbers. A name that a measure may have too, such as NO, needs integers."""
    if column.kind != "number" or not _INDEX_NAME.fullmatch(column.word):
        return False
    nameless = not column.word or column.word.startswith(("unnamed", "__"))
    return nameless or bool((column.numbers == column.numbers.round()).all())


def _is_label(column: ColumnProfile) -> bool:
    by_name = _LABEL_NAME.fullmatch(column.word) or _CAMEL_ID.fullmatch(column.name)
    return bool(by_name) or _is_index(column)


def _refuse_doubts(
    columns: Sequence[ColumnProfile],
    found: list[int],
    open_: list[int],
    context: ReadContext,
    named: bool,
) -> None:
    edges = found[:1] + found[-1:] if len(found) > 1 else []
    for at in sorted(set(open_ if named and len(open_) < 64 else edges) & set(open_)):
        column, others = columns[at], [columns[other] for other in found if other != at]
        if others and _looks_like_id(column, others, at == found[0]):
            name = column.name if column.name and _find(columns, column.name) == at else f"{at + 1}"
            raise InputError(
                f"column {column.name!r} may be an id or an index rather than a dimension; "
                f"set id_field to {name!r}, set label_columns to {name!r}, "
                "or set vector_columns to 'all'"
            )
        if at in edges and _stands_out(column, others) and len(column.numbers) >= LONG_SERIES:
            log.warning(
                "%s: column %r holds integers alone and is taken as a dimension; "
                "if it is an id or a label, set id_field or label_columns",
                context.source.name,
                column.name,
            )


def _looks_like_id(column: ColumnProfile, others: list[ColumnProfile], first: bool) -> bool:
    rows = len(column.numbers)
    if rows < 2 or not column.distinct or (column.numbers % 1 != 0).any():
        return False
    if _stands_out(column, others) and (first or rows >= LONG_SERIES):
        return True
    if rows >= (3 if first else 5) and _counts(column) and not all(map(_counts, others)):
        return True
    rising = _rises(column) and not all(map(_rises, others))
    apart = all(other.numbers.max(initial=0) < np.median(column.numbers) for other in others)
    return rows >= LONG_SERIES and (rising or (apart and not any(o.distinct for o in others)))


def _stands_out(column: ColumnProfile, others: list[ColumnProfile]) -> bool:
    return column.whole and sum(other.whole for other in others) < len(others) / 2


def _counts(column: ColumnProfile) -> bool:
    return len(column.numbers) > 0 and bool((np.diff(column.numbers) == 1).all())


def _rises(column: ColumnProfile) -> bool:
    return bool((np.diff(column.numbers) > 0).all())
