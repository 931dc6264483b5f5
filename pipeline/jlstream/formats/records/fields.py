"""Finding the id, the vector and the payload among a record's fields."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.documents import ARRAYS, OBJECTS

ID_NAMES = ("id", "_id", "custom_id")
VECTOR_NAMES = ("vector", "embedding", "values")
PLURAL_VECTOR_NAMES = ("vectors", "embeddings")
"""A record's vector where it has no usual name, unless the field holds a list of them."""
PAYLOAD_NAMES = ("payload", "metadata")
ALL_FIELDS = "."
"""As `payload_field`: every field but the id and the vector."""
_ENVELOPES = {"op", "schema", "response", "error", "data", "points"}
_SUGGESTIVE = re.compile(
    r"(.*(embeddings?|vectors?)|(.*[_. ])?(embs?|embeds?|vecs?|features)|values)([_. ]?\d{1,4})?"
)

Path = tuple[str, ...]


class FieldLayout(NamedTuple):
    """The paths to the parts of every record that has the same top-level names."""

    id: Path | None
    vector: Path | None
    payload: Path | None
    others: tuple[str, ...]
    """The names beside the parts, with those whose insides hold more than the id or the vector."""
    joined: bool
    """`others` join the payload's own field. Without such a field, they are the payload."""
    nested: tuple[Path, ...]
    """Where the id and the vector lie inside `others`."""
    wrapped: bool
    """The names are those of an envelope: Debezium's, Kafka Connect's or OpenAI's."""
    plural: bool
    """The vector's field may hold those of many records."""
    shallow: bool
    """There is no envelope, and the id and the vector are top-level fields."""


def find_layout(names: Sequence[str], options: FieldOptions) -> FieldLayout:
    """Choose among top-level names, by the options or else by the usual names."""
    id_path = _configured(names, options.id_field) if options.id_field else _usual_id(names)
    vector = _choose(names, options.vector_field, VECTOR_NAMES, "vector")
    if vector is None and not options.vector_field:
        vector = _choose(names, None, PLURAL_VECTOR_NAMES, "vector")
    plural = vector is not None and vector[-1].lower() in PLURAL_VECTOR_NAMES
    payload = None
    if options.payload_field != ALL_FIELDS:
        payload = _choose(names, options.payload_field, PAYLOAD_NAMES, "payload")
    used = {path[0] for path in (id_path, vector, payload) if path and len(path) == 1}
    nested = tuple(path for path in (id_path, vector) if path and len(path) > 1)
    if vector == ("values",) and "indices" in names:  # The record itself is a sparse vector.
        vector, used = (), used | {"indices", "size", "dim", "dimensions"}
    others = tuple(name for name in names if name not in used)
    named_metadata = payload is not None and payload[0].strip().lower() == "metadata"
    joined = bool(others) and named_metadata and not options.payload_field
    wrapped = "__deleted" in names or (vector is None and not _ENVELOPES.isdisjoint(names))
    wrapped |= "op" in names and ("before" in names or "after" in names)
    shallow = not wrapped and len(vector or ()) == 1 and len(id_path or ()) <= 1
    return FieldLayout(id_path, vector, payload, others, joined, nested, wrapped, plural, shallow)


def suggests_vector(name: str) -> bool:
    """Tell a name such as `text_embedding` or `vec`."""
    return _SUGGESTIVE.fullmatch(name[-100:].strip().lower()) is not None


def follow(document: Any, path: Path) -> Any:
    """Return the value at `path`, or None where the path ends early."""
    for step in path:
        if isinstance(document, OBJECTS):
            document = document.get(step)
        elif isinstance(document, ARRAYS) and _is_index(step, len(document)):
            document = document[int(step)]
        else:
            return None
    return document


def split_path(field: str) -> Path:
    """Return the steps of a path such as `doc.parts[0].v`."""
    return tuple(field.removeprefix("$.").replace("[", ".").replace("]", "").split("."))


def listed(names: Sequence[str]) -> str:
    """Show the first few names in a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:8])
    return f"{shown}, ..." if len(names) > 8 else shown or "none"


def _is_index(step: str, length: int) -> bool:
    return step.isdecimal() and int(step) < length


def _usual_id(names: Sequence[str]) -> Path | None:
    # OpenAI's batch lines have an `id` too, which names the request.
    for wanted in ("custom_id", *ID_NAMES):
        if path := _choose(names, None, (wanted,), "id"):
            return path
    return None


def _choose(
    names: Sequence[str], configured: str | None, usual: Sequence[str], part: str
) -> Path | None:
    if configured:
        return _configured(names, configured)
    found = [name for name in names if name in usual]
    found = found or [name for name in names if name.strip().lower() in usual]
    if len(found) > 1:
        raise InputError(
            f"both {found[0]!r} and {found[1]!r} could be the {part}; "
            f"set {part}_field to {found[0]!r} or {found[1]!r}"
        )
    return (found[0],) if found else None


def _configured(names: Sequence[str], field: str) -> Path | None:
    if field in names:
        return (field,)
    steps = split_path(field)
    return steps if steps[0] in names else None
