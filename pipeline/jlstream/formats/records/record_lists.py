"""One document that holds many records: a vector store's reply, or a table that pandas wrote."""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from types import NoneType
from typing import Any, NamedTuple

from jlstream.errors import InputError
from jlstream.formats.options import FieldOptions
from jlstream.formats.records.documents import ARRAYS, OBJECTS, describe, thaw
from jlstream.formats.records.fields import (
    ID_NAMES,
    PLURAL_VECTOR_NAMES,
    VECTOR_NAMES,
    follow,
    split_path,
    suggests_vector,
)
from jlstream.formats.records.ids import typed

# Where OpenAI, Qdrant, Pinecone, Weaviate, Milvus, Gemini and Elasticsearch put their records.
_LISTS = (
    *("data", "points", "vectors", "result", "batch", "matches", "records", "objects", "Get"),
    *("rows", "embeddings", "hits"),
)
# What those replies say of themselves, and not of their records.
_BOOKKEEPING = {
    *("object", "model", "usage", "status", "time", "next_page_offset", "namespace", "pagination"),
    *("included", "code", "cost", "totalResults", "schema", "meta", "response_type", "took"),
    *("timed_out", "_shards", "total", "max_score", "id", "custom_id", "collection_name"),
}
_LLAMA_INDEX = "embedding_dict"
_FIELD_OF_COLUMN = {
    "ids": "id",
    "documents": "document",
    "texts": "text",
    "uris": "uri",
    "metadatas": "metadata",
    "payloads": "payload",
    _LLAMA_INDEX: "embedding",
    "metadata_dict": "metadata",
    "text_id_to_ref_doc_id": "ref_doc_id",
}
_MOST_WRAPPERS = 2  # Weaviate's data.Get.Article is the deepest.
_MANY_KEYS = 16  # So many vectors are no record's fields, even if one is named `id`.


class RecordList(NamedTuple):
    """The records of a document, and the fields beside them, which belong to no record."""

    items: Iterable[Any]
    left_out: tuple[str, ...] = ()
    keyed: bool = False
    """Keys are taken for ids. In a stream of such documents they would be one record's fields."""


def find_records(document: Any, options: FieldOptions) -> RecordList | None:
    """Return the records that an object holds, or None if it holds no list of them."""
    if len(document) < _MANY_KEYS and any(
        _is_numbers(document.get(n)) for n in PLURAL_VECTOR_NAMES
    ):
        return None
    body = follow(document, ("response", "body")) or document
    for error in (document.get("error"), follow(body, ("error",))):
        if error is not None and not _is_numbers(error):  # It may be a word of a vocabulary.
            message = follow(error, ("message",)) or error
            shown = repr(message[:200]) if isinstance(message, str) else describe(message)
            raise InputError(f"the request failed with the error {shown}")
    return _inside(body, options, _MOST_WRAPPERS) if isinstance(body, OBJECTS) else None


def _inside(body: Any, options: FieldOptions, depth: int) -> RecordList | None:
    body = thaw(body) if len(body) > _MANY_KEYS else body  # simdjson looks for a key one by one.
    names = list(body)
    if set(names) - {"index"} == {"columns", "data"}:
        return _split_frame(body)
    if set(names) == {"schema", "data"} and (found := _table_frame(body)):
        return found
    if found := _columns(body, names, options):
        return found
    has_id = any(name in body for name in ID_NAMES)  # Then `vectors` has its named vectors.
    for name in [name for name in _LISTS if name in body] or names[: len(names) == 1]:
        held = body[name]
        if isinstance(held, ARRAYS) and len(held) and isinstance(held[0], OBJECTS):
            found = RecordList(held)
        elif isinstance(held, OBJECTS) and name in _LISTS and depth and not has_id:
            found = _inside(held, options, depth - 1)
        if found:
            return found._replace(left_out=found.left_out + _beside(body, [name]))
    return _by_key(body, names, options)


def _beside(body: Any, used: Collection[str]) -> tuple[str, ...]:
    others = (name for name in body if name not in _BOOKKEEPING and name not in used)
    return tuple(name for name in others if body[name] is not None)


def _columns(body: Any, names: list[str], options: FieldOptions) -> RecordList | None:
    """Read a field a column: arrays of one length, or objects with the same keys."""
    if (name := _vector_column(body, names, options)) is None:
        return None
    vectors = follow(body, (name, "float")) or body[name]  # Cohere names the type.
    if isinstance(ids := body.get("ids"), ARRAYS) and vectors is None:
        raise InputError(f"{name!r} is null; ask Chroma for them with include=['embeddings', ...]")
    if isinstance(ids, ARRAYS) and isinstance(_first(ids), ARRAYS):
        raise InputError("`ids` holds a list for each query; save what Chroma's get() returns")
    if not isinstance(vectors, ARRAYS + OBJECTS) or type(_first(vectors)) in (int, float):
        return None
    alike = {key: body[key] for key in names if key != name and _is_beside(body[key], vectors)}
    if name == _LLAMA_INDEX:
        alike = {key: body[key] for key in names if key != name and isinstance(body[key], OBJECTS)}
    alike.pop("included", None)  # Chroma's list of its columns may have their length by chance.
    id_names = (options.id_field,) if options.id_field else (*ID_NAMES, "ids")
    has_ids = any(key in id_names or key.lower() in id_names for key in alike)
    if not (has_ids or _is_table(body, name, vectors, bool(alike))):
        return None
    columns = alike | {name: vectors}
    for key in ("ids", "documents", "metadatas", "payloads"):
        if key not in columns and isinstance(body.get(key), ARRAYS):
            raise InputError(f"{key!r} has {len(body[key])} items, and {name!r} {len(vectors)}")
    stated = (options.id_field, options.vector_field, options.payload_field)
    fields = [key if key in stated else _FIELD_OF_COLUMN.get(key, key) for key in columns]
    fields = fields if len(set(fields)) == len(fields) else list(columns)
    rows: Iterable[Iterable[Any]] = zip(*columns.values(), strict=True)
    if isinstance(vectors, OBJECTS):
        lookups = [thaw(column) for column in columns.values()]
        rows = ([lookup.get(key) for lookup in lookups] for key in vectors)
    items = (
        {key: v for key, v in zip(fields, row, strict=True) if v is not None or key == fields[-1]}
        for row in rows
    )
    if isinstance(vectors, ARRAYS) or (name != _LLAMA_INDEX and _counts(vectors)):
        return RecordList(items, _beside(body, columns))
    index = vectors if name == _LLAMA_INDEX else map(typed, vectors)
    return RecordList(_indexed(items, index, has_ids), _beside(body, columns))


def _vector_column(body: Any, names: list[str], options: FieldOptions) -> str | None:
    if stated := options.vector_field:
        return next((name for name in (stated, split_path(stated)[0]) if name in names), None)
    usual = (*VECTOR_NAMES, *PLURAL_VECTOR_NAMES, _LLAMA_INDEX)
    found = [name for name in names if name.lower() in usual]
    found = found or [name for name in names[:_MANY_KEYS] if _is_matrix(body[name])]
    return found[0] if found else None


def _is_table(body: Any, name: str, vectors: Any, has_others: bool) -> bool:
    """Tell rows without ids from one record that has several vectors."""
    if not _is_matrix(vectors):
        return False
    has_id = any(key in body for key in ID_NAMES)
    if isinstance(vectors, ARRAYS) and name.lower() in PLURAL_VECTOR_NAMES:
        return len(vectors) > 1 or has_others or not has_id
    if has_id or name == _LLAMA_INDEX:
        return not has_id
    if isinstance(vectors, ARRAYS):
        return has_others
    return all(map(str.isdecimal, vectors)) or has_others


def _split_frame(body: Any) -> RecordList | None:
    """Read pandas' `orient="split"`."""
    names, data, index = thaw(body["columns"]), body["data"], thaw(body.get("index"))
    if not (isinstance(names, list) and isinstance(data, ARRAYS)):
        return None
    names = list(map(str, names))

    def items() -> Iterator[dict[str, Any]]:
        for number, row in enumerate(data):
            if not isinstance(row, ARRAYS) or len(row) != len(names):
                raise InputError(f"row {number} of `data` does not fit `columns`")
            yield dict(zip(names, row, strict=True))

    if not isinstance(index, list) or len(index) != len(data) or _counts(index):
        return RecordList(items())
    return RecordList(_indexed(items(), index, any(name.lower() in ID_NAMES for name in names)))


def _table_frame(body: Any) -> RecordList | None:
    """Read pandas' `orient="table"`, where the index has no name of its own."""
    data, key = body["data"], thaw(follow(body, ("schema", "primaryKey")))
    is_frame = key == ["index"] and isinstance(data, ARRAYS)
    index = [follow(row, ("index",)) for row in data] if is_frame else []
    if not index or None in index:
        return None
    items = ({name: row[name] for name in row if name != "index"} for row in data)
    if _counts(index):
        return RecordList(items)
    return RecordList(_indexed(items, index, any(name.lower() in ID_NAMES for name in data[0])))


def _by_key(body: Any, names: list[str], options: FieldOptions) -> RecordList | None:
    """Read ids that are mapped to vectors, or to records."""
    if not (first := [body[name] for name in names[:_MANY_KEYS]]):
        return None
    are_arrays = all(isinstance(value, (*ARRAYS, NoneType)) for value in first)
    if are_arrays and 2 * sum(map(_is_numbers, first)) > len(first) and not options.vector_field:
        are_fields = any(name.lower() in ID_NAMES or suggests_vector(name) for name in names)
        if are_fields and len(names) < _MANY_KEYS:
            return None
        return RecordList(({"id": key, "vector": body[key]} for key in names), keyed=True)
    if not all(_is_record(value, options.vector_field) for value in first):
        return None
    items = (body[key] for key in names)
    id_names = (split_path(options.id_field)[0],) if options.id_field else ID_NAMES
    has_ids = any(name in first[0] for name in id_names)
    if _counts(names) or (has_ids and str(first[0].get("id")) == names[0]):
        return RecordList(items)
    return RecordList(_indexed(items, map(typed, names), has_ids), keyed=True)


def _indexed(items: Iterable[Any], index: Iterable[Any], has_ids: bool) -> Iterator[Any]:
    """Add a table's index to its rows: as their ids, unless they have their own."""
    for item, key in zip(items, index, strict=True):
        yield {"index" if has_ids else "id": key, **item} if isinstance(item, OBJECTS) else item


def _counts(keys: Iterable[Any]) -> bool:
    """Tell an index that only counts the rows. Another file has the same numbers."""
    return all(str(key) == str(number) for number, key in enumerate(keys))


def _first(column: Any) -> Any:
    values = map(column.get, column) if isinstance(column, OBJECTS) else column
    return next((value for value in values if value is not None), None)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, ARRAYS) and len(value) > 0 and type(value[0]) in (int, float)


def _is_matrix(value: Any) -> bool:
    return isinstance(value, ARRAYS + OBJECTS) and _is_numbers(_first(value))


def _is_record(value: Any, vector_field: str | None) -> bool:
    if not isinstance(value, OBJECTS):
        return False
    if vector_field:
        return split_path(vector_field)[0] in value
    return any(suggests_vector(name) or _is_numbers(value[name]) for name in islice(value, 256))


def _is_beside(column: Any, vectors: Any) -> bool:
    if isinstance(vectors, ARRAYS):
        return isinstance(column, ARRAYS) and len(column) == len(vectors)
    return isinstance(column, OBJECTS) and set(column) == set(vectors)
