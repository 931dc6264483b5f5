"""What the API does with plain HTTP, and what it says to a request that it cannot take."""

import codecs
import json
import socket

import pytest

from jlstream.errors import StoreError
from jlstream.sources.meter import SourceMeter
from jlstream.store import read_status
from tests.support.server import COLLECTION, POINTS, refusal, result, site

V = [1, 0.5, -2e-3, 0]
QUERY, SEARCH = f"{POINTS}/query", f"{POINTS}/search"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with site(tmp_path_factory.mktemp("store")) as served:
        served.fill(20)
        yield served


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"query": [1, 2]}, "query has 2 values, expected 4"),
        ({"query": [0, 0, 0, 0]}, "all zeros"),
        ({"query": [1, None, 0, 0]}, "query[1] is null"),
        ({"query": [1, 0, True, 0]}, "query[2] is true"),
        ({"query": [1e39, 0, 0, 0]}, "query[0] is 1e"),
        ({"query": [V, V]}, "multivectors are not supported"),
        ({"query": None, "score_threshold": 0}, "score_threshold needs a query by a vector"),
        ({"query": {"order_by": {"key": "n", "direction": "up"}}}, "expected asc or desc"),
        ({"query": {"order_by": {"key": "n", "start_from": "noon"}}}, "expected a datetime"),
        ({"query": {"indices": [], "values": []}}, "sparse vectors"),
        ({"query": {"text": "a cat", "model": "clip"}}, "inference are not supported"),
        ({"query": {"discover": {"target": 1}}}, "query.discover is not supported"),
        ({"query": {"sample": "random"}}, "query.sample is not supported"),
        ({"filter": {"must": {"key": "a", "geo_polygon": {}}}}, "geo_polygon is not supported"),
        ({"query": {"fusion": "rrf"}}, "query.fusion is not supported"),
        ({"query": {"recommend": {"positive": [1]}}}, "query.recommend is not supported"),
        ({"query": {"nearest": {"indices": [1], "values": [1]}}}, "sparse vectors"),
        ({"query": {"nearest": V, "mmr": {"diversity": 2}}}, "from 0 to 1"),
        ({"query": {"nearest": V, "mmr": {"candidates_limit": 1025}}}, "limit of 1024"),
        ({"prefetch": {"query": V}}, "prefetch is not supported"),
        ({"using": "text"}, "named vectors are not supported"),
        ({"with_vector": ["text"]}, "named vectors are not supported"),
        ({"lookup_from": {"collection": "x"}}, "lookup_from is not supported"),
        ({"shard_key": "a"}, "shard_key is not supported"),
        ({"limt": 3}, "limt is not supported"),
        ({"limit": 0}, "limit is 0, expected an integer of 1 or more"),
        ({"limit": "3"}, 'limit is "3"'),
        ({"score_threshold": "high"}, "expected a number"),
        ({"params": {"exact": 1}}, "params.exact is 1, expected true or false"),
        ({"with_payload": ["a b"]}, "with_payload: the key 'a b'"),
        ({"filter": {"must": [{"key": "a", "match": {"prefix": "x"}}]}}, "prefix is not"),
    ],
)
def test_a_query_is_refused_by_name(served, fields, message):
    body = {"query": V} | fields
    assert message in refusal(served.http.post(QUERY, json=body), 400)
    batch = {"searches": [{"query": V}, body]}
    assert "searches[1]" in refusal(served.http.post(f"{QUERY}/batch", json=batch), 400)


def vectors(**changes):
    return {"vectors": {"size": 4, "distance": "Cosine"} | changes}


def text_index(**params):
    return {"field_name": "a", "field_schema": {"type": "text", **params}}


@pytest.mark.parametrize(
    ("line", "body", "status", "message"),
    [
        (f"POST {SEARCH}", {}, 400, "vector is missing"),
        (f"POST {SEARCH}", {"vector": {"name": "s", "vector": {"indices": []}}}, 400, "sparse"),
        (f"POST {SEARCH}", {"vector": [V]}, 400, "multivectors"),
        (f"POST {SEARCH}/batch", {"searches": [{"vector": 1}]}, 400, "searches[0].vector is 1"),
        (f"POST {SEARCH}/matrix/pairs", {}, 404, "matrix/pairs is not supported"),
        (f"POST {POINTS}/discover", {}, 404, "points/discover is not supported"),
        (f"POST {POINTS}/recommend", {}, 404, "points/recommend is not supported"),
        (f"POST {POINTS}/vectors/delete", {}, 404, "vectors/delete is not supported"),
        (f"POST {COLLECTION}/snapshots", None, 404, "snapshots is not supported"),
        ("PUT /collections/other", vectors(), 404, "server.data_dir"),
        ("POST /collections/aliases", {"actions": []}, 400, "server.data_dir"),
        (f"PUT {COLLECTION}/index", {"field_name": "a", "field_schema": "geo"}, 400, "geo"),
        (f"PUT {COLLECTION}/index", text_index(tokenizer="prefix"), 400, '"prefix" is not'),
        (f"PUT {COLLECTION}/index", text_index(stopwords="english"), 400, "stopwords is not"),
        (f"PUT {COLLECTION}/index", text_index(on_disk="yes"), 400, "expected true or false"),
        (f"POST {QUERY}/groups", {"group_by": "n", "filter": {"must": [{}] * 1024}}, 400, "1024"),
        (f"POST {QUERY}/groups", {}, 400, "group_by is missing"),
        (f"POST {QUERY}/groups", {"group_by": "n", "with_lookup": "a"}, 400, "with_lookup is not"),
        (f"POST {QUERY}/groups", {"group_by": "n", "group_size": 1001}, 400, "server.max_k"),
        (f"DELETE {COLLECTION}", None, 405, f"DELETE {COLLECTION} is not supported"),
        (f"POST {QUERY}?sample=1", {"query": V}, 400, "'sample' is not supported"),
        ("GET /collections/other", None, 404, "only 'embeddings'"),
        (f"GET {POINTS}/999", None, 404, "no point has the id"),
        (f"POST {POINTS}/scroll", {"order_by": "n", "offset": 1}, 400, "order_by.start_from"),
        (f"POST {POINTS}/delete", {}, 400, "one of points and filter"),
        (f"POST {POINTS}/delete", {"filter": {"n": 1}}, 400, "filter.n is not supported"),
        (f"PUT {POINTS}", {"points": [], "update_mode": "insert_only"}, 400, "insert_only"),
        (f"PUT {POINTS}", {"points": [], "update_filter": {}}, 400, "update_filter"),
        (f"PUT {POINTS}", {"batch": {"ids": [1, 2], "vectors": [V]}}, 400, "as long as batch.ids"),
        (f"PUT {COLLECTION}", vectors(size=5), 409, "projection.input_dim"),
        (f"PUT {COLLECTION}", vectors(distance="Dot"), 409, "index.metric"),
        (f"PUT {COLLECTION}", vectors(datatype="uint8"), 400, "uint8"),
        (f"PUT {COLLECTION}", {"vectors": {"text": vectors()["vectors"]}}, 400, "named"),
        (f"PUT {COLLECTION}", vectors() | {"sparse_vectors": {"s": {}}}, 400, "sparse_vectors"),
        (f"PUT {COLLECTION}", vectors() | {"shard_number": 2}, 400, "shard_number"),
    ],
)
def test_other_requests_are_refused_by_name(served, line, body, status, message):
    assert message in refusal(served.http.request(*line.split(), json=body), status)
    assert len(served.engine) == 20


def test_the_spelling_of_an_unnamed_vector_creates_the_collection_too(served):
    body = {"vectors": {"": vectors()["vectors"]}, "sparse_vectors": {}}
    assert result(served.http.put(COLLECTION, json=body)) is True


@pytest.mark.parametrize(
    "body", [b"{oops", b"[]", b"\xff\xfe{\x00}\x00", b'{"query": [NaN, 0, 0, 0]}', b"[" * 5000]
)
def test_a_body_that_is_no_json_object_gets_400(served, body):
    assert "the body is" in refusal(served.http.post(QUERY, content=body), 400)


def test_a_body_saved_on_windows_reads_like_a_clean_one(served):
    text = json.dumps({"query": V}, indent=2).replace("\n", "\r\n")
    saved = served.http.post(QUERY, content=codecs.BOM_UTF8 + text.encode())
    assert result(saved) == result(served.http.post(QUERY, json={"query": V}))


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"id": 99, "vector": [1, 2]}, "points[2].vector has 2 values, expected 4"),
        ({"id": 99, "vector": {"text": V}}, "points[2].vector.text: named"),
        ({"id": 99}, "points[2].vector is missing"),
        ({"id": 1.5, "vector": V}, "points[2].id: the id is 1.5"),
        ({"id": "", "vector": V}, "points[2].id: the id is empty"),
        ({"id": 99, "vector": V, "payload": [1]}, "points[2].payload is a list"),
        ({"id": 99, "vector": V, "payload": json.loads('{"a":' * 70 + "1" + "}" * 70)}, "deeper"),
    ],
)
def test_a_bad_point_fails_its_request_and_changes_nothing(served, point, message):
    def contents():
        return result(served.http.post(f"{POINTS}/scroll", json={"limit": 99, "with_vector": True}))

    before = contents()
    points = [{"id": 0, "vector": V}, {"id": "new", "vector": V}, point]
    assert message in refusal(served.http.put(POINTS, json={"points": points}), 400)
    assert contents() == before


def test_ids_come_back_exactly_as_given(tmp_path):
    ids = [9007199254740993, 2**64 - 1, -5, "007", 7, "größe/1", "0f" * 16]
    with site(tmp_path) as served:
        result(served.http.put(POINTS, json={"points": [{"id": id_, "vector": V} for id_ in ids]}))
        assert [one["id"] for one in result(served.http.post(POINTS, json={"ids": ids}))] == ids
        assert [result(served.http.get(f"{POINTS}/{id_}"))["id"] for id_ in ids] == ids
        assert len(result(served.http.post(POINTS, json={"ids": [7, "7"]}))) == 1
        hits = result(served.http.post(QUERY, json={"query": "7"}))["points"]
        assert {hit["id"] for hit in hits} == set(ids) - {7}


def test_a_write_is_committed_when_it_is_acknowledged_even_without_wait(tmp_path):
    with site(tmp_path) as served:
        for id_ in range(5):
            body = {"points": [{"id": id_, "vector": V}]}
            assert (
                result(served.http.put(f"{POINTS}?wait=false", json=body))["status"] == "completed"
            )
            assert read_status(tmp_path)["count"] == id_ + 1


def test_a_store_fed_from_a_source_refuses_writes_and_says_why(tmp_path):
    with site(tmp_path, meter=SourceMeter()) as served:
        served.fill(3)
        assert "Kafka" in refusal(served.http.put(POINTS, json={"points": []}), 403)
        assert "Kafka" in refusal(served.http.post(f"{POINTS}/delete", json={"filter": {}}), 403)
        assert result(served.http.put(COLLECTION, json=vectors())) is True
        assert result(served.http.post(f"{POINTS}/count")) == {"count": 3}


def test_a_store_without_originals_searches_by_id_but_gives_no_vectors(tmp_path):
    with site(tmp_path, store={"input_dim": 32, "dim": 16, "keep_originals": False}) as served:
        stored = served.fill(50)
        by_id, by_vector = (
            [hit["id"] for hit in result(served.http.post(QUERY, json=body))["points"]]
            for body in ({"query": 3}, {"query": stored[3].tolist(), "offset": 1})
        )
        assert by_id == by_vector
        assert result(served.http.get(f"{POINTS}/3")) == {"id": 3, "payload": {"n": 3}}
        wanted = served.http.post(QUERY, json={"query": 3, "with_vector": True})
        assert "keep_originals: false" in refusal(wanted, 400)


def test_a_failing_store_gets_503_and_an_unforeseen_fault_keeps_its_text(tmp_path, monkeypatch):
    faults = iter([StoreError("the disk is full"), RuntimeError("private detail")])

    def fail(*_):
        raise next(faults)

    with site(tmp_path) as served:
        monkeypatch.setattr(type(served.engine), "count", fail)
        assert refusal(served.http.post(f"{POINTS}/count"), 503) == "the disk is full"
        assert "private" not in refusal(served.http.post(f"{POINTS}/count"), 500)


def test_grpc_is_refused_by_name(served):
    with socket.create_connection(("127.0.0.1", served.port)) as connection:
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        answer = connection.makefile("rb").read()
    assert answer.startswith(b"HTTP/1.1 400") and b"gRPC" in answer
