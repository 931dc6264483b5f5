"""Every route's reply is valid by Qdrant's own OpenAPI description."""

import json
import re
import uuid

import pytest
from jsonschema import Draft202012Validator

from jlstream.server.routes import OPERATIONS
from tests.support.needs import data_file
from tests.support.server import NAME, site

V, UUID = [1, 2, 3, 4], str(uuid.UUID(int=7))


def requests(vector_name):
    """Yield a method, a route, a body and the status that is expected."""
    c, p = "/collections/{name}", "/collections/{name}/points"
    vector = {vector_name: V} if vector_name else V
    old_vector = {"name": vector_name, "vector": V} if vector_name else V
    shown = {"with_payload": True, "with_vector": True, "limit": 2}
    asked, groups = shown | {"using": vector_name or None}, {"group_by": "a", "group_size": 2}
    payload = {"a": "x", "n": 1.5, "at": "2024-05-17T09:30:00Z"}
    points = [{"id": id_, "vector": vector, "payload": payload} for id_ in (1, 2, UUID)]
    for method, route, body in [
        ("PUT", p, {"points": [*points, {"id": 3, "vector": vector}]}),
        ("PUT", f"{c}/index", {"field_name": "a", "field_schema": "keyword"}),
        ("PUT", f"{c}/index", {"field_name": "t", "field_schema": {"type": "text"}}),
        ("PATCH", c, {"metadata": {"model": "m"}}),
        *(("GET", route, None) for route in (c, f"{c}/exists", "/collections", f"{p}/{{id:path}}")),
        ("POST", p, {"ids": [3, UUID], "with_vector": True}),
        ("POST", f"{p}/count", {}),
        *(("POST", f"{p}/scroll", shown | {"order_by": key}) for key in (None, "n", "at")),
        *(("POST", f"{p}/query", asked | {"query": q}) for q in (V, 1, None, {"order_by": "at"})),
        ("POST", f"{p}/query/batch", {"searches": [asked | {"query": V}]}),
        ("POST", f"{p}/query/groups", asked | groups | {"query": V}),
        ("POST", f"{p}/search", shown | {"vector": old_vector}),
        ("POST", f"{p}/search/batch", {"searches": [shown | {"vector": old_vector}]}),
        ("POST", f"{p}/search/groups", shown | groups | {"vector": old_vector}),
        ("PUT", f"{p}/vectors", {"points": [{"id": 1, "vector": vector}]}),
        *((method, f"{p}/payload", {"payload": {}, "points": [1]}) for method in ("POST", "PUT")),
        ("POST", f"{p}/payload/delete", {"keys": ["a"], "points": [1]}),
        *(("POST", f"{p}/{route}", {"points": [1]}) for route in ("payload/clear", "delete")),
        ("POST", f"{p}/batch", {"operations": [{"delete": {"points": [2]}}]}),
        ("DELETE", f"{c}/index/{{key:path}}", None),
        *(("GET", route, None) for route in ("/aliases", f"{c}/aliases", "/")),
    ]:
        yield method, route, body, 200
    yield "GET", f"{p}/{{id:path}}", None, 404
    yield "POST", f"{p}/query", {"limit": -1}, 400


@pytest.fixture(scope="module")
def check():
    described = json.loads(data_file("qdrant-openapi-1.19.json").read_text(), object_hook=with_null)
    paths = {re.sub(r"{.*?}", "{}", path): one for path, one in described["paths"].items()}

    def check(method, route, reply):
        # The older search is no longer described. Its hits are those of a query.
        path = re.sub(r"{.*?}", "{}", route)
        body = reply.json()
        if "/search" in path and path not in paths:
            path, found = path.replace("/search", "/query"), body["result"]
            if path.endswith("query"):
                body["result"] = {"points": found}
            elif path.endswith("batch"):
                body["result"] = [{"points": one} for one in found]
        replies = paths[path][method.lower()]["responses"]
        schema = replies["200" if reply.is_success else "4XX"]["content"]["application/json"]
        Draft202012Validator(schema["schema"] | {"components": described["components"]}).validate(
            body
        )

    return check


def with_null(schema):
    """Spell OpenAPI 3.0's `nullable` as JSON Schema does. Alone, it stands for null."""
    if schema.pop("nullable", None) is True:
        return {"anyOf": [schema, {"type": "null"}]} if schema else {"type": "null"}
    return schema


def test_every_reply_is_valid(tmp_path, check):
    shape, tried = {"size": 4, "distance": "Cosine"}, set()
    with site(tmp_path / "store", data_dir=tmp_path / "all") as served:
        for name, vector_name in ((NAME, ""), ("plain", ""), ("named", "text")):
            created = {"vectors": {vector_name: shape} if vector_name else shape}
            alias = {"create_alias": {"alias_name": "alias", "collection_name": name}}
            for method, route, body, status in [
                ("PUT", "/collections/{name}", created, 200),
                ("POST", "/collections/aliases", {"actions": [alias]}, 200),
                *requests(vector_name),
                ("DELETE", "/collections/{name}", None, 405 if name == NAME else 200),
            ]:
                path = route.replace(":path", "").format(name=name, id=1, key="a")
                reply = served.http.request(method, path, json=body)
                assert reply.status_code == status, (path, reply.text)
                check(method, route, reply)
                tried.add((method, route))
    assert tried >= {(one.method, one.path) for one in OPERATIONS if one.kind != "watch"}
