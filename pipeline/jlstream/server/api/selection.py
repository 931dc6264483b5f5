"""What of a point goes into an answer: `with_payload` and `with_vector`."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from jlstream.arrays import Vector
from jlstream.errors import InputError
from jlstream.index.filters.paths import Step
from jlstream.server.api.fields import RequestFields, check_vector_name
from jlstream.server.backend import BackendPoint, CollectionShape
from jlstream.server.options import ServerOptions

SELECTION_FIELDS = ("with_payload", "with_vector", "with_vectors")
MAX_VECTOR_VALUES = 1 << 24
"""64 MiB as float32, and a few times that as JSON."""

_Paths = Sequence[tuple[Step, ...]]


@dataclass(frozen=True)
class PointSelection:
    """The parts of a point that a caller asked for."""

    payload: bool
    paths: _Paths | None
    """The parts of the payload to keep or, with `exclude`, to drop. None for all of it."""
    exclude: bool
    vector: bool
    unit: bool
    """Qdrant scales vectors to length 1 under cosine, so its clients expect that."""
    vector_name: str

    @classmethod
    def read(
        cls, fields: RequestFields, shape: CollectionShape, *, payload: bool
    ) -> "PointSelection":
        """Read a request, in which `payload` is the default of `with_payload`."""
        given, paths, exclude = fields.get("with_payload"), None, False
        if isinstance(given, dict):
            choice = fields.inner("with_payload", ("include", "exclude"))
            exclude = choice.get("exclude") is not None
            if exclude == (choice.get("include") is not None):
                raise fields.wrong("with_payload", "exactly one of include and exclude")
            payload, paths = True, choice.paths("exclude" if exclude else "include")
        elif isinstance(given, list):
            payload, paths = True, fields.paths("with_payload")
        elif given is not None:
            payload = fields.flag("with_payload")
        vector = _wants_vector(fields, shape)
        return cls(payload, paths, exclude, vector, shape.metric == "cosine", shape.vector_name)

    def most_points(self, shape: CollectionShape) -> int:
        """Return how many points one answer may hold."""
        return MAX_VECTOR_VALUES // shape.input_dim if self.vector else sys.maxsize

    def check_size(self, points: int, shape: CollectionShape) -> None:
        """Refuse an answer whose vectors would be too many to hold."""
        if points > self.most_points(shape):
            raise InputError(
                f"with_vector on {points} points is above the limit of {MAX_VECTOR_VALUES} "
                "values in one answer; ask for fewer points"
            )

    def record(self, point: BackendPoint) -> dict[str, Any]:
        """Return `point` as Qdrant's Record."""
        record: dict[str, Any] = {"id": point.id}
        if self.payload and self.paths is None:
            record["payload"] = orjson.Fragment(point.payload or b"{}")
        elif self.paths is not None:
            record["payload"] = _pruned(
                orjson.loads(point.payload or b"{}"), self.paths, self.exclude
            )
        if self.vector and point.vector is not None:
            vector = unit(point.vector) if self.unit else np.array(point.vector)
            record["vector"] = {self.vector_name: vector} if self.vector_name else vector
        return record


def check_depth(what: str, points: int, options: ServerOptions) -> None:
    """Refuse a request that asks for too many points."""
    if points > options.max_k:
        raise InputError(f"{what} is {points}, above the limit of {options.max_k} (server.max_k)")


def unit(vectors: Vector) -> Vector:
    """Scale the last axis to length 1. Squares of float32 may overflow, so sum them as doubles."""
    doubles = vectors.astype(np.float64)
    lengths = np.linalg.norm(doubles, axis=-1, keepdims=True)
    return (doubles / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def require_originals(shape: CollectionShape, what: str) -> None:
    """Refuse `what` on a store that has only projections."""
    if not shape.keep_originals:
        raise InputError(f"{what} is not supported here: the store has `keep_originals: false`")


def _wants_vector(fields: RequestFields, shape: CollectionShape) -> bool:
    name = "with_vectors" if fields.get("with_vector") is None else "with_vector"
    given = fields.get(name)
    for item in given if isinstance(given, list) else ():
        check_vector_name(item, fields.place(name), shape)
    wanted = bool(given) if isinstance(given, list) else fields.flag(name)
    if wanted:
        require_originals(shape, fields.place(name))
    return wanted


def _pruned(value: Any, paths: _Paths, exclude: bool) -> Any:
    """Keep, or drop, what `paths` reach. As in Qdrant, `[]` enters a list and `[0]` does not."""
    if isinstance(value, dict):
        return {
            name: _pruned(item, inner, exclude) if inner and all(inner) else item
            for name, item in value.items()
            if _stays(inner := _below(paths, name), exclude)
        }
    if not isinstance(value, list):
        return value
    inner = _below(paths, None)
    if not _stays(inner, exclude):
        return []
    return [_pruned(item, inner, exclude) for item in value] if inner and all(inner) else value


def _below(paths: _Paths, step: Step) -> _Paths:
    return [path[1:] for path in paths if path[0] == step]


def _stays(inner: _Paths, exclude: bool) -> bool:
    return () not in inner if exclude else bool(inner)
