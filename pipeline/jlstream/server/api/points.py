"""Reading points by id, counting them, and listing them."""

from typing import Any

from jlstream.errors import InputError
from jlstream.server.api.fields import RequestFields, read_id
from jlstream.server.api.query_request import read_order_by
from jlstream.server.api.selection import SELECTION_FIELDS, PointSelection, check_depth
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall

_SCROLL_FIELDS = ("offset", "limit", "filter", "order_by", *SELECTION_FIELDS)


def retrieve(call: ApiCall) -> list[dict[str, Any]]:
    """Return those of the ids that are stored, each once."""
    service, fields = call.service, RequestFields(call.body, "", ("ids", *SELECTION_FIELDS))
    given = fields.ids("ids", service.options.max_batch_points, service.shape)
    ids = {str(id_): id_ for id_ in given}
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
    return {"count": call.service.backend.count(fields.filter(call.service.shape))}


def scroll(call: ApiCall) -> dict[str, Any]:
    """Return a page of points in the order of their ids, or of a payload value."""
    service, fields = call.service, RequestFields(call.body, "", _SCROLL_FIELDS)
    shape, offset = service.shape, fields.get("offset")
    start = None if offset is None else read_id(offset, "offset", shape)
    limit, where = fields.integer("limit", 10, 1), fields.filter(shape)
    selection = PointSelection.read(fields, shape, payload=True)
    check_depth("limit", limit, service.options)
    # Haystack and LlamaIndex ask for 10,000 points with their vectors, however few there are.
    fetched = min(limit, selection.most_points(shape)) + 1
    if order := read_order_by(fields):
        if start is not None:
            raise InputError("offset is not supported with order_by; use order_by.start_from")
        found = service.backend.ordered(order, fetched, where, with_vectors=selection.vector)
    else:
        found = service.backend.scroll(start, fetched, where, with_vectors=selection.vector)
    if len(found) == fetched:
        selection.check_size(limit, shape)
    if order:
        points = [selection.record(point) | {"order_value": point.score} for point in found[:limit]]
        return {"points": points, "next_page_offset": None}
    points = [selection.record(point) for point in found[:limit]]
    return {"points": points, "next_page_offset": found[limit].id if len(found) > limit else None}
