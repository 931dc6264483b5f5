"""Edits that build on what is stored. Any number of them come to one batch, so to one commit."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from jlstream.arrays import Mask, Matrix, Vector
from jlstream.batch import Action, Batch, Id, Payload, encode_payload
from jlstream.engine.point_reader import Found, PointReader
from jlstream.errors import InputError
from jlstream.index.filters import Filter

# The ids and payloads of one commit are held in memory. Vectors that stay are not.
MAX_EDITED_POINTS = 1_000_000
MAX_EDITED_BYTES = 1 << 30


class Deletion(NamedTuple):
    """Delete points. An unknown id is no error."""

    points: Sequence[Id] | Filter


class PayloadEdit(NamedTuple):
    """Give stored points the payload that `change` makes of their own, which it may alter."""

    points: Sequence[Id] | Filter
    change: Callable[[Payload], Payload]


class VectorEdit(NamedTuple):
    """Give stored points new vectors."""

    ids: Sequence[Id]
    vectors: Matrix


Edit = Batch | Deletion | PayloadEdit | VectorEdit
"""A batch here holds upserts alone."""


class UnknownIdError(InputError):
    """An edit names a point that is not stored."""


class _EditedPoint(NamedTuple):
    id: Id
    payload: bytes | None
    vector: Vector | None
    """None for the stored one."""
    deleted: bool = False


def combined(edits: Sequence[Edit], reader: PointReader, input_dim: int) -> Batch:
    """Return the batch that does `edits` in order. Nothing may be written meanwhile."""
    overlay = _Overlay(reader)
    for edit in edits:
        overlay.apply(edit)
    points = list(overlay.points.values())
    fresh = {at: point.vector for at, point in enumerate(points) if point.vector is not None}
    vectors = np.zeros((len(points), input_dim if fresh else 0), np.float32)
    actions = [Action.DELETE if point.deleted else Action.KEEP_VECTOR for point in points]
    for at, vector in fresh.items():
        vectors[at], actions[at] = vector, Action.UPSERT
    return Batch([one.id for one in points], vectors, [one.payload for one in points], actions)


class _Overlay:
    """The points that earlier edits have touched, which hide their stored selves."""

    def __init__(self, reader: PointReader) -> None:
        self.points: dict[str, _EditedPoint] = {}
        self._reader = reader
        self._touched = 0
        self._read = self._written = 0
        """Bytes of payloads."""

    def apply(self, edit: Edit) -> None:
        if isinstance(edit, Batch):
            payloads = edit.payloads or [None] * len(edit)
            for parts in zip(edit.ids, payloads, edit.vectors, strict=True):
                self._put(_EditedPoint(*parts))
        elif isinstance(edit, Deletion):
            chosen = edit.points
            for id_ in (p.id for p in self._find(chosen)) if isinstance(chosen, Filter) else chosen:
                self._put(_EditedPoint(id_, None, None, deleted=True))
        elif isinstance(edit, VectorEdit):
            for point, vector in zip(self._find(edit.ids), edit.vectors, strict=True):
                self._put(point._replace(vector=vector))
        else:
            for point in self._find(edit.points):
                payload = edit.change(orjson.loads(point.payload or b"{}"))
                self._put(point._replace(payload=encode_payload(payload or None)))

    def _put(self, point: _EditedPoint) -> None:
        self.points[str(point.id)] = point
        self._written = _within_limit(self._written + len(point.payload or b""))

    def _find(self, chosen: Sequence[Id] | Filter) -> list[_EditedPoint]:
        """Return the points that pass a filter, or one for each id."""
        self._touched += self._reader.count(chosen) if isinstance(chosen, Filter) else len(chosen)
        if self._touched > MAX_EDITED_POINTS:
            raise InputError(
                f"{self._touched} points would be edited, above the limit of {MAX_EDITED_POINTS}. "
                "Edit fewer at a time"
            )
        stored: Iterable[Found]
        if isinstance(chosen, Filter):
            stored = self._reader.points_at(self._reader.matching(chosen))
        else:
            stored = self._reader.retrieve(chosen, with_vectors=False)
        unedited = {}
        for one in stored:
            self._read = _within_limit(self._read + len(one.payload or b""))
            if (name := str(one.id)) not in self.points:
                unedited[name] = _EditedPoint(one.id, one.payload, None)
        if isinstance(chosen, Filter):
            return [*unedited.values(), *self._edited_passing(chosen)]
        found = []
        for id_ in chosen:
            point = self.points.get(str(id_)) or unedited.get(str(id_))
            if point is None or point.deleted:
                raise UnknownIdError(f"no point has the id {id_!r:.80}")
            found.append(point)
        return found

    def _edited_passing(self, where: Filter) -> list[_EditedPoint]:
        live = [point for point in self.points.values() if not point.deleted]

        def has_id(ids: Sequence[Id]) -> Mask:
            names = set(map(str, ids))
            return np.array([str(point.id) in names for point in live], np.bool_)

        payloads = [orjson.loads(point.payload or b"null") for point in live]
        columns = {field: field.read(payloads) for field in where.fields}
        passed = where.mask(len(live), columns, has_id)
        return [live[at] for at in np.flatnonzero(passed).tolist()]


def _within_limit(size: int) -> int:
    if size > MAX_EDITED_BYTES:
        raise InputError(
            f"the edited payloads are above the limit of {MAX_EDITED_BYTES} bytes. "
            "Edit fewer points at a time"
        )
    return size
