"""CSV, TSV and other delimited text."""

import logging
import math
import re
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, dropwhile
from typing import Any, TypeVar

from crc32c import crc32c

from jlstream.batch import Action, Id, Rejected, check_id
from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext, RowChunk, groups, rejected_row
from jlstream.formats.csv.cells import cell_kind, find_decimal, read_number, read_numbers, read_text
from jlstream.formats.csv.columns import choose_roles
from jlstream.formats.csv.layout import check_delimiter, find_delimiter, find_header, usual_width
from jlstream.formats.csv.profiles import describe_columns, unique_names
from jlstream.formats.csv.rows import CsvRow, allow_long_cells, decode_line, rows
from jlstream.formats.csv.vector_column import refuse_late_vectors
from jlstream.formats.csv.words import declared_count, word_list_width
from jlstream.formats.options import FileOptions
from jlstream.formats.raw_batch import RawBatch, read_each
from jlstream.formats.records.fields import suggests_vector
from jlstream.formats.records.ids import typed
from jlstream.formats.records.payloads import row_payload
from jlstream.formats.records.rows import Record
from jlstream.formats.records.vectors import Values, read_vector
from jlstream.formats.text import Line, lines, utf8_blocks

Item = TypeVar("Item", Line, CsvRow)

# The layout is found from 200 rows. Wide rows end the sample at 512 KiB, once there are a dozen
# to compare, and at 16 MiB in any case, since it is held in memory.
_SAMPLE_ITEMS = 200
_SAMPLE_BYTES = 1 << 19
_FEWEST_ITEMS = 12
_MOST_BYTES = 16 << 20
_EXCEL_DELIMITER = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_LETTER = re.compile(rb"[A-DF-Za-df-z]")
_TOTALS = ("Total", "TOTAL", "Totals", "Grand Total")

log = logging.getLogger(__name__)


def read_csv(context: ReadContext) -> Iterator[RowChunk]:
    """Yield chunks of rows, after finding the layout from the first of them."""
    allow_long_cells()
    options = context.options
    numbered = lines(utf8_blocks(context.source, options.encoding))
    first_lines = yield from _sample(numbered)
    if not first_lines:
        return
    delimiter = options.separator
    if declared := _EXCEL_DELIMITER.fullmatch(decode_line(first_lines[0][1])):
        delimiter, first_lines = delimiter or declared[1].replace('"', ","), first_lines[1:]
    texts = [decode_line(text) for _, text in first_lines]
    count = declared_count(texts) if texts and delimiter in (None, " ") else None
    if count is not None:
        delimiter, first_lines, texts = " ", first_lines[1:], texts[1:]
        context = replace(context, options=_word2vec_options(options))
    delimiter = delimiter or find_delimiter(texts)
    word_width = word_list_width(texts, delimiter)
    if word_width and delimiter == " " and options.header is None and _is_word_row(texts[0]):
        context = replace(context, options=replace(context.options, header=False))
    pauses = [] if context.source.is_file else [None, None]  # A pipe was waited for already.
    table = rows(chain(first_lines, pauses, numbered), delimiter, word_width)
    done = yield from read_table(table, delimiter, context, exact_ids=word_width is not None)
    if count not in (None, done):
        log.warning(
            "%s: its first line counts %d words, and it has %d", context.source.name, count, done
        )


def read_table(
    table: Iterator[CsvRow | None], delimiter: str, context: ReadContext, *, exact_ids: bool = False
) -> Generator[RowChunk, None, int]:
    """Yield chunks of these rows by the layout of the first ones, and return their number."""
    if not (sample := (yield from _sample(table))):
        return 0
    if not (readable := [row for row in sample if row.cells]):
        raise InputError(f"line {sample[0].line}: {sample[0].fault}")
    header, start = find_header([_trimmed(row) for row in readable], context.options.header)
    if header and (top := readable[start - 1]).fault:
        raise InputError(f"line {top.line}: {top.fault}")
    if start:
        sample = sample[sample.index(readable[start - 1]) + 1 :]
    if not sample and not (sample := (yield from _sample(table))):
        if start > 1:
            raise InputError("no row holds numbers or vectors")
        return 0
    reader = _CsvRowReader(header, sample, delimiter, context, exact_ids)
    repeated = readable[start - 1].cells if header else None
    pauses = [] if context.source.is_file else [None, None]
    data = (row for row in chain(sample, pauses, table) if not _is_remark(row, repeated))
    done = 0
    for group in groups(data, lambda row: 8 * len(row.text), context):
        reader.check_labels(group)
        yield RowChunk(
            len(group), partial(_content, header, group), partial(reader.decode, group, done)
        )
        done += len(group)
    return done


def _word2vec_options(options: FileOptions) -> FileOptions:
    """The first cell is the id even where it is a number, as the nodes of a graph are."""
    columns = options.vector_columns or (() if options.vector_field else ("2:",))
    return replace(options, header=False, id_field=options.id_field or "1", vector_columns=columns)


def _is_word_row(line: str) -> bool:
    """A word such as `id` or `label` does not make a header of a row of fractions."""
    values = line.split()[1:]
    return any("." in cell for cell in values) and all(cell_kind(c) == "number" for c in values)


def _sample(items: Iterator[Item | None]) -> Generator[RowChunk, None, list[Item]]:
    """Return the first items, or those that came before a pipe fell idle. Yield while it waits."""
    sample: list[Item] = []
    size = pauses = 0
    for item in dropwhile(lambda item: item is not None and item[1].isspace(), items):
        if item is None:
            pauses += 1
            if pauses > 1 and sample and (len(sample) > 1 or not _LETTER.search(sample[0][1])):
                break
            yield RowChunk(
                0, bytes, lambda: read_each([], list, lambda _, cause: Rejected("", cause))
            )
            continue
        sample.append(item)
        size, pauses = size + len(item[1]), 0
        if len(sample) >= _SAMPLE_ITEMS or size > _MOST_BYTES:
            break
        if size > _SAMPLE_BYTES and len(sample) >= _FEWEST_ITEMS:
            break
    return sample


def _trimmed(row: CsvRow) -> list[str]:
    return [cell.strip() for cell in row.cells]


def _is_remark(row: CsvRow | None, header: list[str] | None) -> bool:
    """Tell a comment, or the header again where files were joined."""
    if row is None or row.fault:
        return False
    return row.cells == header or (row.text.startswith(b"# ") and len(row.cells) == 1)


def _content(header: list[str] | None, group: list[CsvRow]) -> bytes:
    names = crc32c(repr(header).encode()).to_bytes(4)  # A renamed column changes every row.
    return b"".join(names + row.text for row in group)


class _CsvRowReader:
    """Reads rows by the layout that the first ones showed."""

    def __init__(
        self,
        header: list[str] | None,
        sample: list[CsvRow],
        delimiter: str,
        context: ReadContext,
        exact_ids: bool,
    ) -> None:
        cells = [_trimmed(row) for row in sample if row.cells] or [[""]]
        if (
            header
            and suggests_vector(header[-1])
            and (spare := usual_width(cells) - len(header)) > 0
        ):
            # Its values were written without quotes, so they have a cell each.
            stated = context.options.vector_field in (None, header[-1])
            header = header[:-1] + [f"{header[-1]}[{at}]" for at in range(spare + 1)]
            if stated and not context.options.vector_columns:
                span = (f"{len(header) - spare}:",)
                options = replace(context.options, vector_field=None, vector_columns=span)
                context = replace(context, options=options)
        width = len(header) if header else usual_width(cells)
        names = header or [str(at + 1) for at in range(width)]
        numbers = (cell for row in cells for cell in row if cell_kind(cell) == "number")
        self._decimal = context.options.decimal or find_decimal(numbers, delimiter)
        self._columns = describe_columns(names, cells, self._decimal)
        self._named = header is not None
        if not (header or context.options.delimiter or context.options.id_field):
            check_delimiter(self._columns, delimiter)
        self._exact_ids = exact_ids and not self._named
        self._roles = choose_roles(self._columns, context, named=self._named)
        self._dimension_names = [names[at] for at in self._roles.dimensions]
        kept = [
            *self._roles.labels,
            *([] if self._roles.payload is None else [self._roles.payload]),
        ]
        self._label_names = dict(
            zip(kept, unique_names([names[at] or str(at + 1) for at in kept]), strict=True)
        )
        self._place = context.source.name
        self._id_suffix = _needless_suffix(cells, self._roles.id, self._decimal)
        if self._roles.cell is None:
            context.check_width(len(self._roles.dimensions))
        # A row may stop before its last labels, if no number could have shifted into them.
        numeric = (at for at, column in enumerate(self._columns) if column.kind == "number")
        self._fewest = 1 + max(*numeric, self._roles.cell or 0, self._roles.id or 0)
        self.check_labels(sample)

    def check_labels(self, group: list[CsvRow]) -> None:
        """Raise if these rows show that a label was the vector after all."""
        for at in self._roles.watched:
            cells = (row.cells[at] for row in group if at < len(row.cells))
            refuse_late_vectors(self._label_names[at], cells, len(self._roles.dimensions))

    def decode(self, group: list[CsvRow], first: int) -> RawBatch:
        """Decode rows, the first of which is the `first` of the file."""

        def reject(index: int, cause: str) -> Rejected:
            return self._rejected(group[index], first + index, cause)

        raw = read_each(list(enumerate(group, first)), lambda item: self._read(*item), reject)
        raw.columns = self._dimension_names or None
        return raw

    def _read(self, number: int, row: CsvRow) -> list[Record]:
        if row.fault:
            raise InputError(row.fault)
        cells = self._fitted(row.cells)
        vector: Values
        if self._roles.cell is None:
            picked = [cells[at] for at in self._roles.dimensions]
            vector = read_numbers(picked, self._decimal, self._dimension_names)
        else:
            vector = read_vector(cells[self._roles.cell])
        name = self._id(cells)
        if name in _TOTALS and self._named:
            log.warning(
                "%s:%d: the row %r is taken as a vector; remove it if it sums the others",
                *(self._place, row.line, name),
            )
        return [(name, vector, self._payload(cells, number), Action.UPSERT)]

    def _fitted(self, cells: list[str]) -> list[str]:
        width = len(self._columns)
        if not self._fewest <= len(cells) <= width:
            raise InputError(f"{len(cells)} filled cells, expected {width}")
        return cells + [""] * (width - len(cells))

    def _id(self, cells: list[str]) -> Id | None:
        if self._roles.id is None:
            return None
        cell = cells[self._roles.id]
        is_word = self._exact_ids and not cell.startswith('="')  # Such as '- or a no-break space.
        text = cell.strip(" ") if is_word else read_text(cell.strip())
        number = typed(text.removesuffix(self._id_suffix))
        return check_id(number if isinstance(number, int) else text)

    def _payload(self, cells: list[str], number: int) -> bytes | None:
        roles = self._roles
        fields = {self._label_names[at]: self._label(cells[at].strip(), at) for at in roles.labels}
        if roles.counter is not None and (index := typed(cells[roles.counter].strip())) != number:
            fields["index"] = index
        if roles.payload is None:
            return row_payload(fields, None) if fields else None
        name = self._label_names[roles.payload]
        return row_payload(fields | {name: cells[roles.payload].strip()}, name)

    def _label(self, cell: str, at: int) -> Any:
        column = self._columns[at]
        if column.kind == "number" and cell.lstrip("-").isdigit():
            return typed(cell)
        if column.kind == "number" and (number := read_number(cell, self._decimal)) is not None:
            return number if math.isfinite(number) else None
        return {"true": True, "false": False, "": None}.get(cell.lower(), read_text(cell))

    def _rejected(self, row: CsvRow, number: int, cause: str) -> Rejected:
        place, roles = f"{self._place}:{row.line}", self._roles
        try:
            cells = self._fitted(row.cells)
            name, payload = self._id(cells), self._payload(cells, number)
        except InputError:
            return Rejected(place, cause, row.text)
        if row.fault:
            return Rejected(place, cause, row.text)
        picked = [cells[at] for at in roles.dimensions]
        numbers = [read_number(cell, self._decimal) for cell in picked]
        values = [cell if n is None else n for cell, n in zip(picked, numbers, strict=True)]
        vector = values if roles.cell is None else cells[roles.cell]
        return rejected_row(place, cause, name, vector, payload, row.text)


def _needless_suffix(cells: list[list[str]], at: int | None, decimal: str) -> str:
    """Return ".0" if every id ends in it, as pandas writes integers in a column with a gap."""
    ids = [row[at] for row in cells if at is not None and at < len(row) and row[at]]
    return f"{decimal}0" if all(name.endswith(f"{decimal}0") for name in ids) else ""
