"""Writes. A request is checked whole, and then made in one durable commit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jlstream.arrays import Matrix, Vector
from jlstream.batch import Batch, Id, Payload, encode_payload
from jlstream.engine.edits import Deletion, Edit, PayloadEdit, VectorEdit
from jlstream.engine.payload_changes import merged, without
from jlstream.errors import InputError
from jlstream.index.filters import Filter
from jlstream.server.api.fields import RequestFields, own_vector, read_id, read_vector, shown
from jlstream.server.service import ApiCall, CollectionService

COMPLETED = {"operation_id": 0, "status": "completed"}

_PlacedValue = tuple[object, str]
"""A value of the body, and its place."""


def write(operation: str, call: ApiCall) -> dict[str, Any]:
    """Do one operation, which is named as in a batch."""
    call.service.backend.edit([_EditReader(call.service).read(operation, call.body, "")])
    return COMPLETED


def write_batch(call: ApiCall) -> list[dict[str, Any]]:
    """Do several operations in order, all or none."""
    service, edits = call.service, []
    reader, body = _EditReader(service), RequestFields(call.body, "", ("operations",))
    operations = body.items("operations", service.options.max_batch_points, "max_batch_points")
    for number, given in enumerate(operations):
        fields = RequestFields(given, f"operations[{number}]", _OPERATIONS)
        name = fields.one_of(*_OPERATIONS)
        edits.append(reader.read(name, fields.get(name), fields.place(name)))
    service.backend.edit(edits)
    return [COMPLETED] * len(edits)


class _EditReader:
    """Reads the operations of one request, and counts what the limits bound."""

    def __init__(self, service: CollectionService) -> None:
        self._shape, self._options = service.shape, service.options
        self._points = self._filters = 0

    def read(self, operation: str, given: object, place: str) -> Edit:
        read, known = _OPERATIONS[operation]
        return read(self, RequestFields(given, place, known))

    def upsert(self, fields: RequestFields) -> Edit:
        if (mode := fields.get("update_mode")) not in (None, "upsert"):
            raise InputError(f"{fields.place('update_mode')} {shown(mode)} is not supported")
        if fields.one_of("points", "batch") == "points":
            ids, vectors, payloads = self._rows(fields, ("id", "vector", "payload"))
        else:
            ids, vectors, payloads = self._columns(fields)
        return Batch(*self._with_vectors(ids, vectors), [_encoded(*one) for one in payloads])

    def update_vectors(self, fields: RequestFields) -> Edit:
        ids, vectors, _ = self._rows(fields, ("id", "vector"))
        return VectorEdit(*self._with_vectors(ids, vectors))

    def delete(self, fields: RequestFields) -> Edit:
        return Deletion(self._chosen(fields))

    def set_payload(self, fields: RequestFields) -> Edit:
        path = () if fields.get("key") is None else fields.path("key")
        return PayloadEdit(self._chosen(fields), partial(merged, values=_new(fields), path=path))

    def overwrite_payload(self, fields: RequestFields) -> Edit:
        payload = _new(fields)
        return PayloadEdit(self._chosen(fields), lambda _: payload)

    def delete_payload(self, fields: RequestFields) -> Edit:
        return PayloadEdit(self._chosen(fields), partial(without, paths=fields.paths("keys")))

    def clear_payload(self, fields: RequestFields) -> Edit:
        return PayloadEdit(self._chosen(fields), lambda _: {})

    def _chosen(self, fields: RequestFields) -> Sequence[Id] | Filter:
        fields.one_of("points", "filter")
        if (where := fields.filter(self._shape)) is None:
            self._items(fields, "points")
            return fields.ids("points", self._options.max_batch_points, self._shape)
        self._filters += 1
        if self._filters > self._options.max_batch_queries:
            raise InputError(
                "the operations have more filters than the limit of "
                f"{self._options.max_batch_queries} (server.max_batch_queries)"
            )
        return where

    def _items(self, fields: RequestFields, name: str) -> list[Any]:
        limit = self._options.max_batch_points
        items = fields.items(name, limit, "max_batch_points")
        self._points += len(items)
        if self._points > limit:
            raise InputError(
                f"the operations name more points than the limit of {limit} "
                "(server.max_batch_points)"
            )
        return items

    def _rows(self, body: RequestFields, known: Sequence[str]) -> list[list[_PlacedValue]]:
        ids, vectors, payloads = [], [], []
        for number, given in enumerate(self._items(body, "points")):
            point = RequestFields(given, f"{body.place('points')}[{number}]", known)
            place = point.place("vector")
            ids.append((point.required("id"), point.place("id")))
            vectors.append((own_vector(point.required("vector"), place, self._shape), place))
            payloads.append((point.get("payload"), point.place("payload")))
        return [ids, vectors, payloads]

    def _columns(self, body: RequestFields) -> list[list[_PlacedValue]]:
        batch = body.inner("batch", ("ids", "vectors", "payloads"))
        ids = self._items(batch, "ids")
        vectors = own_vector(batch.required("vectors"), batch.place("vectors"), self._shape)
        payloads = [None] * len(ids) if batch.get("payloads") is None else batch.get("payloads")

        def placed(name: str, column: object) -> list[_PlacedValue]:
            place = batch.place(name)
            if not isinstance(column, list) or len(column) != len(ids):
                raise InputError(f"{place} must be a list as long as batch.ids ({len(ids)})")
            return [(value, f"{place}[{number}]") for number, value in enumerate(column)]

        return [placed("ids", ids), placed("vectors", vectors), placed("payloads", payloads)]

    def _with_vectors(
        self, ids: list[_PlacedValue], vectors: list[_PlacedValue]
    ) -> tuple[list[Id], Matrix]:
        names = [read_id(*id_, self._shape) for id_ in ids]
        rows: list[Vector] = [read_vector(*vector, self._shape) for vector in vectors]
        return names, np.array(rows, np.float32).reshape(len(rows), self._shape.input_dim)


_CHOICE = "points", "filter"
_OPERATIONS: dict[str, tuple[Callable[[_EditReader, RequestFields], Edit], tuple[str, ...]]] = {
    "upsert": (_EditReader.upsert, ("points", "batch", "update_mode")),
    "update_vectors": (_EditReader.update_vectors, ("points",)),
    "delete": (_EditReader.delete, _CHOICE),
    "set_payload": (_EditReader.set_payload, ("payload", "key", *_CHOICE)),
    "overwrite_payload": (_EditReader.overwrite_payload, ("payload", *_CHOICE)),
    "delete_payload": (_EditReader.delete_payload, ("keys", *_CHOICE)),
    "clear_payload": (_EditReader.clear_payload, _CHOICE),
}


def _new(fields: RequestFields) -> Payload:
    payload: Payload = fields.required("payload")
    _encoded(payload, fields.place("payload"))
    return payload


def _encoded(value: object, place: str) -> bytes | None:
    if value is not None and not isinstance(value, dict):
        raise InputError(f"{place} is {shown(value)}, expected an object")
    try:
        return encode_payload(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
