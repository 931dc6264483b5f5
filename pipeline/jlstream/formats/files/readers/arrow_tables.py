"""pyarrow's tables to rows: the vector in one column, or a column a dimension."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext, RowChunk, spans
from jlstream.formats.csv.cells import CellKind
from jlstream.formats.csv.columns import ColumnRoles, choose_roles
from jlstream.formats.csv.profiles import LONG_SERIES, TRIED_CELLS, ColumnProfile, unique_names
from jlstream.formats.csv.vector_column import refuse_late_vectors
from jlstream.formats.files.readers.typed_rows import TypedRows
from jlstream.formats.records.printed import is_vector_text

SAMPLE_ROWS = 200  # As for CSV, so that a table's columns get the same roles in both.


def table_chunks(
    tables: Iterable[tuple[Any, int]],
    arrow: Any,
    context: ReadContext,
    share: Callable[[int], float | None],
) -> Iterator[RowChunk]:
    """Each table comes with the rows that make a batch. `share` takes the number of rows done."""
    roles, done = None, 0
    for whole, step in tables:
        table = _without_nanoseconds(_flattened(whole, context), arrow)
        if roles is None:
            sample = table.slice(0, SAMPLE_ROWS)
            pairs = zip(sample.column_names, sample.columns, strict=True)
            columns = [_describe(name, column, arrow.types) for name, column in pairs]
            roles = choose_roles(columns, context, named=True)
        for at in roles.watched:
            cells = table.column(at).to_pylist()
            refuse_late_vectors(table.column_names[at], cells, len(roles.dimensions))
        limit = context.assembler.batch_limit if _may_be_sparse(table, roles, arrow.types) else step
        for start, stop in spans(len(table), min(limit, step), context.cut - done):
            rows = _rows(table.slice(start, stop - start), done + start, roles, arrow, context)
            yield rows.chunk(share(done + stop))
        done += len(table)


def _flattened(table: Any, context: ReadContext) -> Any:
    """Open struct columns until each dotted path of the options is a column."""
    options = context.options
    paths = [path for path in (options.id_field, options.vector_field) if path and "." in path]
    while any(path not in table.column_names for path in paths):
        table, before = table.flatten(), table.column_names
        if table.column_names == before:
            break
    return table


def _without_nanoseconds(table: Any, arrow: Any) -> Any:
    """Convert columns of nanoseconds, which pyarrow gives to Python only through pandas."""
    for at, field in enumerate(table.schema):
        if getattr(field.type, "unit", None) != "ns":
            continue
        column = table.column(at)
        if arrow.types.is_timestamp(field.type):
            column = arrow.array(_timestamp_texts(column, arrow), arrow.string())
        else:
            coarser = arrow.duration if arrow.types.is_duration(field.type) else arrow.time64
            column = column.cast(coarser("us"), safe=False)
        table = table.set_column(at, field.name, column)
    return table


def _timestamp_texts(column: Any, arrow: Any) -> Iterator[str | None]:
    """Yield ISO 8601 text with every digit, since a timestamp may be a row's id."""
    counts = column.cast(arrow.int64()).to_pylist()
    micros = [count and count // 1000 for count in counts]
    times = arrow.array(micros, arrow.timestamp("us", column.type.tz)).to_pylist()
    for count, time in zip(counts, times, strict=True):
        if count and count % 1000:
            text = time.isoformat(timespec="microseconds")
            yield f"{text[:26]}{count % 1000:03}{text[26:]}"
        else:
            yield time and time.isoformat()


def _is_number(kind: Any, types: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _is_number_list(kind: Any, types: Any) -> bool:
    listed = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return bool(
        listed and (types.is_integer(kind.value_type) or types.is_floating(kind.value_type))
    )


def _may_be_sparse(table: Any, roles: ColumnRoles, types: Any) -> bool:
    return roles.cell is not None and not _is_number_list(table.column(roles.cell).type, types)


def _holds_floats(kind: Any, types: Any) -> bool:
    """Tell a type with a list of floats at any depth."""
    if _is_number_list(kind, types):
        return bool(types.is_floating(kind.value_type))
    return any(_holds_floats(kind.field(at).type, types) for at in range(kind.num_fields))


def _holds_long_vector(cell: Any) -> bool:
    """Tell a struct with integers or text that are too many to be a few tags."""
    members = cell.values() if isinstance(cell, dict) else ()
    texts = (str(member) for member in members if isinstance(member, str | list))
    return any(text.count(",") >= 2 * LONG_SERIES and is_vector_text(text) for text in texts)


def _describe(name: str, column: Any, types: Any) -> ColumnProfile:
    stored = getattr(column.type, "storage_type", column.type)
    if _is_number_list(stored, types):
        cells = getattr(column.combine_chunks(), "storage", column).drop_null()[:TRIED_CELLS]
        return ColumnProfile(name, "vector", np.empty(0), False, False, cells.to_pylist())
    values = [value for value in column.to_pylist() if value is not None]
    numeric, cells = _is_number(stored, types), values[:TRIED_CELLS]
    kind: CellKind = "number" if numeric else "text"
    texts = [
        v if isinstance(v, bytes) else str(v) for v in cells if isinstance(v, str | bytes | list)
    ]
    vectors = sum(map(is_vector_text, texts)) + sum(map(_holds_long_vector, cells))
    if _holds_floats(stored, types) or 2 * vectors > len(cells):
        kind = "vector"
    distinct = len(set(map(repr, values))) == len(column)
    numbers = np.array(values if numeric else [], np.float64)
    return ColumnProfile(name, kind, numbers, types.is_integer(stored), distinct, cells)


def _rows(
    table: Any, start: int, roles: ColumnRoles, arrow: Any, context: ReadContext
) -> TypedRows:
    names = unique_names(table.column_names)
    vectors: NDArray[Any] | list[Any]
    if roles.cell is not None:
        vectors = _cells(table.column(roles.cell).combine_chunks(), arrow.types)
    else:
        context.check_width(len(roles.dimensions))
        for at in roles.dimensions:
            if not _is_number(table.column(at).type, arrow.types):
                raise InputError(f"column {names[at]!r} holds no numbers")
        doubles = [table.column(at).cast(arrow.float64(), safe=False) for at in roles.dimensions]
        vectors = np.column_stack([column.to_numpy() for column in doubles])
    kept = roles.labels if roles.payload is None else [*roles.labels, roles.payload]
    return TypedRows(
        context.source.name,
        start,
        vectors,
        ids=None if roles.id is None else table.column(roles.id).to_pylist(),
        labels={names[at]: _labels(table.column(at), arrow.types) for at in kept},
        payload_column=None if roles.payload is None else names[roles.payload],
        counter=None if roles.counter is None else table.column(roles.counter).to_pylist(),
        columns=[names[at] for at in roles.dimensions] or None,
    )


def _labels(column: Any, types: Any) -> list[Any]:
    values: list[Any] = column.to_pylist()
    return [pairs and dict(pairs) for pairs in values] if types.is_map(column.type) else values


def _cells(column: Any, types: Any) -> NDArray[Any] | list[Any]:
    """Return a column of vectors as a matrix where it is one, and else row by row."""
    column = getattr(column, "storage", column)
    if not _is_number_list(column.type, types):
        return list(column.to_pylist())
    flat = column.flatten()
    if not column.null_count and not flat.null_count:
        lengths = column.value_lengths().to_numpy()
        if lengths[0] > 0 and (lengths == lengths[0]).all():
            return np.asarray(flat.to_numpy().reshape(len(column), -1))
    return [
        cell.values.to_numpy() if cell.is_valid and not cell.values.null_count else cell.as_py()
        for cell in column
    ]
