"""Reading what a query asks for, from the body of `points/query` or of the older `search`."""

from typing import NamedTuple

from jlstream.arrays import Vector
from jlstream.batch import Id
from jlstream.errors import InputError
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.index.filters.parser import read_datetime
from jlstream.server.api.fields import RequestFields, check_vector_name, read_id, read_vector
from jlstream.server.api.mmr import MAX_CANDIDATES
from jlstream.server.api.selection import SELECTION_FIELDS, PointSelection, require_originals
from jlstream.server.backend import CollectionShape

_SHARED = ("filter", "limit", "score_threshold", "params", *SELECTION_FIELDS)
QUERY_FIELDS = ("query", "using", *_SHARED, "prefetch")
SEARCH_FIELDS = ("vector", *_SHARED, "top")  # `top` is the oldest name of `limit`.
# All but `exact` tune Qdrant's own index, and do not change what the right answer is.
_PARAMS = ("exact", "hnsw_ef", "indexed_only", "quantization", "acorn")


class Mmr(NamedTuple):
    """The settings of maximal marginal relevance."""

    diversity: float
    candidates: int


class QueryRequest(NamedTuple):
    """One query, checked."""

    target: Vector | Id | OrderBy | None
    """What the hits are near to, or their order. With None, that is the order of their ids."""
    where: Filter | None
    offset: int
    limit: int
    threshold: float | None
    exact: bool
    selection: PointSelection
    mmr: Mmr | None

    @property
    def scored(self) -> bool:
        """Whether its hits come by nearness."""
        return not (self.target is None or isinstance(self.target, OrderBy))

    @property
    def fetched(self) -> int:
        """How many hits to ask the backend for."""
        return self.mmr.candidates if self.mmr else self.offset + self.limit


def read_query(fields: RequestFields, shape: CollectionShape) -> QueryRequest:
    """Read an object with `QUERY_FIELDS`."""
    if fields.get("prefetch") not in (None, []):
        raise InputError(f"{fields.place('prefetch')} is not supported")
    query = _request(fields, shape, *_read_kind(fields, shape))
    if query.scored or fields.get("using"):
        check_vector_name(fields.get("using"), fields.place("using"), shape)
    if query.threshold is not None and not query.scored:
        raise InputError(f"{fields.place('score_threshold')} needs a query by a vector or an id")
    return query


def read_search(fields: RequestFields, shape: CollectionShape) -> QueryRequest:
    """Read an object with `SEARCH_FIELDS`."""
    holder, name = fields, None
    if not _is_target(fields.required("vector")):
        holder = fields.inner("vector", ("name", "vector"))
        name = holder.get("name")
    check_vector_name(name, fields.place("vector"), shape)
    vector = read_vector(holder.required("vector"), holder.place("vector"), shape)
    return _request(fields, shape, vector, None)


def read_order_by(holder: RequestFields) -> OrderBy | None:
    """Return the field `order_by`, which may be just a key, or None."""
    if not isinstance(given := holder.get("order_by"), dict):
        return None if given is None else OrderBy(holder.key("order_by"))
    fields = holder.inner("order_by", ("key", "direction", "start_from"))
    if fields.get("direction") not in (None, "asc", "desc"):
        raise fields.wrong("direction", "asc or desc")
    if isinstance(start := fields.get("start_from"), str):
        start = read_datetime(start, fields.place("start_from"))
    elif type(start) is not int:
        start = fields.number("start_from")
    return OrderBy(fields.key("key"), fields.get("direction") == "desc", start)


def _request(
    fields: RequestFields,
    shape: CollectionShape,
    target: Vector | Id | OrderBy | None,
    mmr: Mmr | None,
) -> QueryRequest:
    return QueryRequest(
        target,
        fields.filter(shape),
        fields.integer("offset", 0, 0),
        fields.integer("limit", fields.integer("top", 10, 1), 1),
        fields.number("score_threshold"),
        fields.inner("params", _PARAMS).flag("exact"),
        PointSelection.read(fields, shape, payload=False),
        mmr,
    )


def _read_kind(
    fields: RequestFields, shape: CollectionShape
) -> tuple[Vector | Id | OrderBy | None, Mmr | None]:
    if (given := fields.get("query")) is None:
        return None, None
    if _is_target(given):
        return _read_target(fields, "query", shape), None
    if given.get("order_by") is not None:
        return read_order_by(fields.inner("query", ("order_by",))), None
    nearest = fields.inner("query", ("nearest", "mmr", "order_by"))
    mmr = None
    if nearest.get("mmr") is not None:
        require_originals(shape, nearest.place("mmr"))
        mmr = _read_mmr(nearest, fields.integer("limit", 10, 1))
    return _read_target(nearest, "nearest", shape), mmr


def _is_target(given: object) -> bool:
    """An object is one too if it is a sparse vector, or an input to one of Qdrant's own models."""
    return not isinstance(given, dict) or "indices" in given or "model" in given


def _read_target(fields: RequestFields, name: str, shape: CollectionShape) -> Vector | Id:
    value, place = fields.required(name), fields.place(name)
    return (read_vector if isinstance(value, list | dict) else read_id)(value, place, shape)


def _read_mmr(nearest: RequestFields, limit: int) -> Mmr:
    fields = nearest.inner("mmr", ("diversity", "candidates_limit"))
    diversity = fields.number("diversity")
    if diversity is not None and not 0 <= diversity <= 1:
        raise fields.wrong("diversity", "a number from 0 to 1")
    candidates = fields.integer("candidates_limit", limit, 1)
    if candidates > MAX_CANDIDATES:
        raise InputError(
            f"{nearest.place('mmr')} has {candidates} candidates, "
            f"above the limit of {MAX_CANDIDATES}"
        )
    return Mmr(0.5 if diversity is None else diversity, candidates)
