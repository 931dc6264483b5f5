"""Reading, counting, listing, writing and deleting points."""

from typing import Any

import numpy as np

from jlstream.batch import Action, Batch, encode_payload
from jlstream.errors import InputError
from jlstream.server.api.fields import RequestFields, own_vector, read_id, read_vector, shown
from jlstream.server.api.selection import PointSelection
from jlstream.server.backend import CollectionShape
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall

COMPLETED = {"operation_id": 0, "status": "completed"}

_SELECTION = ("with_payload", "with_vector", "with_vectors")
_PlacedValue = tuple[object, str]
"""A value of the body, and its place."""


def retrieve(call: ApiCall) -> list[dict[str, Any]]:
    """Return those of the ids that are stored, each once."""
    service, fields = call.service, RequestFields(call.body, "", ("ids", *_SELECTION))
    ids = {str(id_): id_ for id_ in fields.ids("ids", service.options.max_batch_points)}
    selection = PointSelection.read(fields, service.shape, payload=True)
    selection.check_size(len(ids), service.shape)
    found = service.backend.retrieve(list(ids.values()), with_vectors=selection.vector)
    return [selection.record(point) for point in found]


def retrieve_one(call: ApiCall) -> dict[str, Any]:
    """Return the point named in the path, with its vector if the store keeps that."""
    body = {"ids": [call.path["id"]], "with_vector": call.service.shape.keep_originals}
    if found := retrieve(ApiCall(call.service, body, call.path)):
        return found[0]
    raise HttpError(404, f"no point has the id {call.path['id']!r:.80}")


def count(call: ApiCall) -> dict[str, int]:
    """Count the points that pass a filter. The count is always exact."""
    fields = RequestFields(call.body, "", ("filter", "exact"))
    fields.flag("exact")
    return {"count": call.service.backend.count(fields.filter())}


def scroll(call: ApiCall) -> dict[str, Any]:
    """Return a page of points in the order of their ids."""
    service, fields = (
        call.service,
        RequestFields(call.body, "", ("offset", "limit", "filter", *_SELECTION)),
    )
    start = None if fields.get("offset") is None else read_id(fields.get("offset"), "offset")
    limit = fields.integer("limit", 10, 1)
    if limit > service.options.max_k:
        raise InputError(
            f"limit is {limit}, above the limit of {service.options.max_k} (server.max_k)"
        )
    selection = PointSelection.read(fields, service.shape, payload=True)
    selection.check_size(limit, service.shape)
    found = service.backend.scroll(start, limit + 1, fields.filter(), with_vectors=selection.vector)
    return {
        "points": [selection.record(point) for point in found[:limit]],
        "next_page_offset": found[limit].id if len(found) > limit else None,
    }


def upsert(call: ApiCall) -> dict[str, Any]:
    """Check every point, then store them all in one durable commit."""
    service, fields = call.service, RequestFields(call.body, "", ("points", "batch", "update_mode"))
    if fields.get("update_mode") not in (None, "upsert"):
        raise InputError(f"update_mode {shown(fields.get('update_mode'))} is not supported")
    read = _listed if _one_of(fields, "points", "batch") == "points" else _columns
    points = read(fields, service.options.max_batch_points, service.shape)
    ids = [read_id(*id_) for id_, _, _ in points]
    vectors = [read_vector(*vector, service.shape) for _, vector, _ in points]
    payloads = [_payload(*payload) for _, _, payload in points]
    if points:
        service.backend.write(Batch(ids, np.stack(vectors), payloads))
    return COMPLETED


def delete(call: ApiCall) -> dict[str, Any]:
    """Delete by ids or by filter, in one durable commit."""
    service, fields = call.service, RequestFields(call.body, "", ("points", "filter"))
    _one_of(fields, "points", "filter")
    if (where := fields.filter()) is not None:
        service.backend.delete_where(where)
    elif ids := fields.ids("points", service.options.max_batch_points):
        unread = np.zeros((len(ids), service.shape.input_dim), np.float32)
        service.backend.write(Batch(ids, unread, actions=[Action.DELETE] * len(ids)))
    return COMPLETED


def _one_of(fields: RequestFields, *names: str) -> str:
    given = [name for name in names if fields.get(name) is not None]
    if len(given) != 1:
        raise InputError(f"the body needs exactly one of {' and '.join(names)}")
    return given[0]


def _listed(
    body: RequestFields, limit: int, shape: CollectionShape
) -> list[tuple[_PlacedValue, _PlacedValue, _PlacedValue]]:
    points = []
    for number, given in enumerate(body.items("points", limit, "max_batch_points")):
        point = RequestFields(given, f"points[{number}]", ("id", "vector", "payload"))
        place = point.place("vector")
        points.append(
            (
                (point.required("id"), point.place("id")),
                (own_vector(point.required("vector"), place, shape), place),
                (point.get("payload"), point.place("payload")),
            )
        )
    return points


def _columns(
    body: RequestFields, limit: int, shape: CollectionShape
) -> list[tuple[_PlacedValue, _PlacedValue, _PlacedValue]]:
    batch = body.inner("batch", ("ids", "vectors", "payloads"))
    ids = batch.items("ids", limit, "max_batch_points")
    vectors = own_vector(batch.required("vectors"), "batch.vectors", shape)
    payloads = [None] * len(ids) if batch.get("payloads") is None else batch.get("payloads")

    def placed(name: str, column: object) -> list[_PlacedValue]:
        if not isinstance(column, list) or len(column) != len(ids):
            raise InputError(f"batch.{name} must be a list as long as batch.ids ({len(ids)})")
        return [(value, f"batch.{name}[{number}]") for number, value in enumerate(column)]

    columns = placed("ids", ids), placed("vectors", vectors), placed("payloads", payloads)
    return list(zip(*columns, strict=True))


def _payload(value: object, place: str) -> bytes | None:
    if value is not None and not isinstance(value, dict):
        raise InputError(f"{place} is {shown(value)}, expected an object")
    try:
        return encode_payload(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
