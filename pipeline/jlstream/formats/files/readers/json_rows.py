"""JSON objects that are a table's rows, with a number a field and no vector."""

from jlstream.batch import Action
from jlstream.errors import InputError
from jlstream.formats.options import FileOptions
from jlstream.formats.records.documents import parse_slowly
from jlstream.formats.records.fields import find_layout
from jlstream.formats.records.rows import Record
from jlstream.formats.records.vectors import read_vector


def number_fields(text: bytes, options: FileOptions) -> list[str]:
    """Return the numeric fields of such a row, but its id and labels. Other records have none."""
    try:
        row = parse_slowly(text)
        layout = find_layout(list(row), options) if isinstance(row, dict) else None
    except InputError:
        return []
    if layout is None or layout.vector is not None or layout.wrapped or options.vector_field:
        return []
    names = (name for name in layout.others if name not in options.label_columns)
    return [name for name in names if type(row[name]) in (int, float)]


def read_number_row(names: list[str], text: bytes) -> list[Record]:
    """Return these fields of a row as its vector."""
    row = parse_slowly(text)
    for name in names:
        if not isinstance(row, dict) or type(row.get(name)) not in (int, float):
            raise InputError(f"{name!r} is not a number, as it is in the first record")
    return [(None, read_vector([row[name] for name in names]), None, Action.UPSERT)]
