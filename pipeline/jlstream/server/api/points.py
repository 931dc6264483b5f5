"""Reading points by id, and counting them."""

from typing import Any

from jlstream.errors import InputError
from jlstream.server.api.fields import RequestFields, read_id
from jlstream.server.api.selection import PointSelection
from jlstream.server.http.responses import HttpError
from jlstream.server.service import ApiCall

_SELECTION = ("with_payload", "with_vector", "with_vectors")


def retrieve(call: ApiCall) -> list[dict[str, Any]]:
    """Return those of the ids that are stored, each once."""
    service, fields = call.service, RequestFields(call.body, "", ("ids", *_SELECTION))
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
