"""A read of some partitions and its answer, in this process and as JSON between nodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from jlstream.arrays import Vector
from jlstream.batch import Id, check_id
from jlstream.engine import Engine, Found
from jlstream.engine.point_reader import in_order
from jlstream.errors import InputError
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.options import Metric
from jlstream.server.api.fields import RequestFields, read_id, read_vector
from jlstream.server.api.query_request import read_order_by
from jlstream.server.api.selection import MAX_VECTOR_VALUES
from jlstream.server.backend import CollectionShape
from jlstream.server.options import ServerOptions

ReadKind = Literal["search", "retrieve", "scroll", "count"]

_FLAGS = ("exact", "projected", "with_vectors")
READ_FIELDS = ("kind", "filter", "limit", "query", "ids", "start", "order_by", *_FLAGS)


@dataclass
class ShardAnswer:
    """What some partitions hold. Each partition that was asked is in `counts` or in `missing`."""

    points: list[Found] = field(default_factory=list)
    counts: dict[int, int] = field(default_factory=dict)
    """For each partition that answered, how many points it found."""
    missing: dict[int, str] = field(default_factory=dict)
    """For each that did not, the reason."""

    def to_json(self) -> dict[str, Any]:
        """Return the answer for orjson. A payload passes as text, so it is never reworded."""
        points = [
            (
                point.id,
                point.score,
                None if point.payload is None else point.payload.decode(),
                None if point.vector is None else np.array(point.vector),
            )
            for point in self.points
        ]
        pairs = {"counts": list(self.counts.items()), "missing": list(self.missing.items())}
        return {"points": points, **pairs}

    @classmethod
    def from_json(cls, given: Any) -> "ShardAnswer":
        """Read another node's answer. What is not one raises a built-in error."""
        points = [
            Found(
                check_id(id_),
                score if type(score) is int else float(score),  # An order's value may be either.
                None if payload is None else str.encode(payload),
                None if vector is None else np.array(vector, np.float32),
            )
            for id_, score, payload, vector in given["points"]
        ]
        counts = {int(partition): int(count) for partition, count in given["counts"]}
        return cls(points, counts, {int(n): str(reason) for n, reason in given["missing"]})


@dataclass(frozen=True)
class ShardRead:
    """The arguments of one of the engine's four reads."""

    kind: ReadKind
    where: Filter | None = None
    limit: int = 0
    query: Vector | None = None
    ids: Sequence[Id] = ()
    start: Id | None = None
    exact: bool = False
    projected: bool = False
    with_vectors: bool = False
    order: OrderBy | None = None
    """Of a scroll that is not by id."""

    def of(self, partition: int, engine: Engine) -> ShardAnswer:
        """Read one partition."""
        if self.kind == "count":
            return ShardAnswer(counts={partition: engine.count(self.where)})
        if self.query is not None:
            flags = {name: getattr(self, name) for name in _FLAGS}
            found = engine.search(self.query, self.limit, self.where, **flags)
        elif self.kind == "retrieve":
            found = engine.retrieve(self.ids, with_vectors=self.with_vectors)
        elif self.order:
            found = engine.ordered(
                self.order, self.limit, self.where, with_vectors=self.with_vectors
            )
        else:
            found = engine.scroll(
                self.start, self.limit, self.where, with_vectors=self.with_vectors
            )
        return ShardAnswer(list(found), {partition: len(found)})

    def merge(self, answers: Iterable[ShardAnswer], metric: Metric) -> ShardAnswer:
        """Join answers, in the order that one store would give.

        An id comes once or, in an order, once for each of its values.
        """
        whole = ShardAnswer()
        for answer in answers:
            whole.points += answer.points
            whole.counts |= answer.counts
            whole.missing |= answer.missing
        if self.order:
            places = {(str(point.id), point.score): point for point in whole.points}
            whole.points = in_order(list(places.values()), self.order)[: self.limit]
            return whole
        if self.kind == "search":
            sign = 1 if metric == "l2" else -1  # Ties go by id, so every node gives one answer.
            whole.points.sort(key=lambda point: (sign * point.score, str(point.id)))
        elif self.kind == "scroll":
            whole.points.sort(key=lambda point: (isinstance(point.id, str), point.id))
        by_id: dict[str, Found] = {}
        for point in whole.points:
            by_id.setdefault(str(point.id), point)
        if self.kind == "retrieve":
            whole.points = [by_id[name] for name in map(str, self.ids) if name in by_id]
        else:
            whole.points = list(by_id.values())[: self.limit]
        return whole

    def to_json(self) -> dict[str, Any]:
        """Return the read for orjson."""
        return {
            **{name: getattr(self, name) for name in ("kind", "limit", "ids", "start", *_FLAGS)},
            "filter": None if self.where is None else self.where.source,
            "query": None if self.query is None else np.array(self.query),
            "order_by": None if self.order is None else _spelled(self.order),
        }

    @classmethod
    def from_json(
        cls, fields: RequestFields, shape: CollectionShape, dim: int, limits: ServerOptions
    ) -> "ShardRead":
        """Check a read. Anyone with a key can send one, so the server's limits hold here too."""
        kind, start, query = fields.required("kind"), fields.get("start"), None
        if kind not in get_args(ReadKind):
            raise fields.wrong("kind", f"one of {', '.join(get_args(ReadKind))}")
        limit = fields.integer("limit", 0, 1 if kind in ("search", "scroll") else 0)
        if limit > limits.max_k + 1:  # A page, or a search by id, asks for one point more.
            raise InputError(f"limit is above the limit of {limits.max_k} (server.max_k)")
        ids = fields.ids("ids", limits.max_batch_points, shape)
        flags = {name: fields.flag(name) for name in _FLAGS}
        most = max(limit - 1, len(ids))
        if flags["with_vectors"] and most * shape.input_dim > MAX_VECTOR_VALUES:
            raise InputError(f"the vectors are above the limit of {MAX_VECTOR_VALUES} values")
        if kind == "search":
            width = dim if flags["projected"] else shape.input_dim
            fitting = CollectionShape(width, shape.metric, shape.keep_originals)
            query = read_vector(fields.required("query"), "query", fitting)
        start = None if start is None else read_id(start, "start", shape)
        order = read_order_by(fields) if kind == "scroll" else None
        return cls(kind, fields.filter(shape), limit, query, ids, start, order=order, **flags)


def _spelled(order: OrderBy) -> dict[str, Any]:
    direction = "desc" if order.descending else "asc"
    return {"key": order.key, "direction": direction, "start_from": order.start}
