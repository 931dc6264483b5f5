"""Collections that clients create and delete, in a folder."""

import os
import signal
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from jlstream import Collection
from jlstream.engine import Engine
from jlstream.errors import OptionError
from jlstream.server.catalog import catalog
from jlstream.server.catalog.hosted import HostedCollection
from jlstream.sources.meter import SourceMeter
from tests.support.cli import call, running
from tests.support.server import NAME, POINTS, create, hosting, refusal, result, site

V = [1, 2, 3, 4]


def upsert(http, name, *ids, vector=V):
    points = [{"id": id_, "vector": vector, "payload": {"in": name}} for id_ in ids]
    return http.put(f"/collections/{quote(name, safe='')}/points", json={"points": points})


def stored(http, name):
    page = result(http.post(f"/collections/{quote(name, safe='')}/points/scroll"))
    return [point["id"] for point in page["points"]]


def names(http):
    return [one["name"] for one in result(http.get("/collections"))["collections"]]


def point_alias(http, alias, name):
    action = {"create_alias": {"alias_name": alias, "collection_name": name}}
    return http.post("/collections/aliases", json={"actions": [action]})


def aliases(http, path="/aliases"):
    return {one["alias_name"]: one["collection_name"] for one in result(http.get(path))["aliases"]}


@pytest.fixture
def http(tmp_path):
    with hosting(tmp_path / "all") as served:
        yield served.http


def test_a_collection_is_created_once_and_deleted_whole(http, tmp_path):
    assert (names(http), http.get("/readyz").status_code) == ([], 200)
    assert result(create(http, "a")) is True
    assert "already exists" in refusal(create(http, "a"), 409)
    result(upsert(http, "a", 1))
    assert [result(http.delete("/collections/a")) for _ in range(2)] == [True, False]
    assert result(http.get("/collections/a/exists")) == {"exists": False}
    assert "doesn't exist" in refusal(upsert(http, "a", 1), 404)
    assert {path.name for path in (tmp_path / "all").rglob("*")} == {".jlstream", "writer.lock"}
    result(create(http, "a", size=2))
    assert stored(http, "a") == []


def test_everything_acknowledged_survives_a_kill(tmp_path):
    words = "serve", "--data-dir", tmp_path / "all", "--port", 0
    vectors = {"text": {"size": 4, "distance": "Euclid"}}
    index = {"field_name": "color", "field_schema": "keyword"}
    with running(tmp_path, *words) as server, server.client() as http:
        result(create(http, "kept", vectors=vectors, metadata={"model": "v1"}))
        result(create(http, "dropped"))
        result(upsert(http, "kept", 1, 2, vector={"text": V}))
        result(http.put("/collections/kept/index", json=index))
        edit = {"payload": {"color": "red"}, "points": [2]}
        result(http.post("/collections/kept/points/payload", json=edit))
        result(http.patch("/collections/kept", json={"metadata": {"owner": "search"}}))
        for name in ("kept", "dropped"):
            result(point_alias(http, f"{name} alias", name))
        result(http.delete("/collections/dropped"))
        assert "another server" in call(*words, expect=1).stderr
        server.stop(signal.SIGKILL)
    with hosting(tmp_path / "all") as served:
        http = served.http
        assert (names(http), aliases(http)) == (["kept"], {"kept alias": "kept"})
        described = result(http.get("/collections/kept alias"))
        assert described["config"]["params"]["vectors"] == vectors
        assert described["config"]["metadata"] == {"model": "v1", "owner": "search"}
        assert described["payload_schema"] == {"color": {"data_type": "keyword", "points": 1}}
        payload = {"in": "kept", "color": "red"}
        point = {"id": 2, "vector": {"text": V}, "payload": payload}
        assert result(http.get("/collections/kept/points/2")) == point
        result(http.delete("/collections/kept/index/color"))
        assert result(http.get("/collections/kept"))["payload_schema"] == {}


@pytest.mark.parametrize(
    "name", ["..", ".jlstream", "../out", "a/b", "a\\b", "a\0b", "a\nb", "c:", "ä" * 128]
)
def test_a_name_never_reaches_outside_the_folder(http, tmp_path, name):
    before, path = set(tmp_path.rglob("*")), quote(name, safe="").replace(".", "%2E")
    body = {"vectors": {"size": 4, "distance": "Dot"}}
    assert http.put(f"/collections/{path}", json=body).status_code in (400, 404)
    assert http.delete(f"/collections/{path}").json().get("result") in (False, None)
    assert set(tmp_path.rglob("*")) == before


def test_any_other_name_is_kept_as_it_is(tmp_path):
    given = ["a b", "größe", "100%", "a#b&c", "aliases", "x" * 255, "writer.lock", "a.b"]
    with hosting(tmp_path) as served:
        for name in given:
            result(create(served.http, name))
            result(upsert(served.http, name, 1))
    with hosting(tmp_path) as served:
        assert names(served.http) == sorted(given)
        assert [stored(served.http, name) for name in given] == [[1]] * len(given)


def test_what_else_is_in_the_folder_is_served_if_a_store_and_otherwise_left_alone(tmp_path):
    for path in (tmp_path / "all/ingested", tmp_path / "outside", tmp_path / "all/damaged"):
        with Collection.open(path, input_dim=4) as points:
            points.upsert(["any text"], [V])
    (tmp_path / "all/damaged/store.sqlite").write_bytes(b"garbage" * 1000)
    (tmp_path / "all/link").symlink_to(tmp_path / "outside")
    (tmp_path / "all/notes").write_text("mine")
    with hosting(tmp_path / "all") as served:
        http = served.http
        assert names(http) == ["damaged", "ingested"]
        assert 'jlstream_store_up{collection="damaged"} 0' in http.get("/metrics").text
        assert "damaged" in refusal(http.get("/collections/damaged"), 503)
        result(upsert(http, "ingested", "more text"))
        assert stored(http, "ingested") == ["any text", "more text"]
        for name in ("link", "notes"):
            assert "already exists" in refusal(create(http, name), 409)
            assert result(http.delete(f"/collections/{name}")) is False
        assert result(http.delete("/collections/damaged")) is True
    assert (tmp_path / "all/notes").read_text() == "mine"
    with pytest.raises(OptionError, match="itself a store"), hosting(tmp_path / "outside"):
        pass


def test_all_spellings_of_a_uuid_are_one_id(http):
    id_ = uuid.UUID(int=0xABCDEF << 90)
    spellings = [id_.hex, str(id_).upper(), id_.urn, f"{{{id_}}}"]
    result(create(http, "a"))
    result(upsert(http, "a", *spellings, 7))
    assert stored(http, "a") == [7, str(id_)]
    for spelling in spellings:
        where = {"filter": {"must": [{"has_id": [spelling]}]}}
        assert result(http.post("/collections/a/points/count", json=where)) == {"count": 1}
        assert result(http.get(f"/collections/a/points/{spelling}"))["id"] == str(id_)
        hits = result(http.post("/collections/a/points/query", json={"query": spelling}))
        assert [hit["id"] for hit in hits["points"]] == [7]
    for bad in ("text", -1, str(2**64)):
        assert "unsigned integer or a UUID" in refusal(upsert(http, "a", bad), 400)
    result(http.post("/collections/a/points/delete", json={"points": [id_.hex]}))
    assert stored(http, "a") == [7]


def test_a_zero_vector_scores_zero_under_cosine(http, caplog):
    vectors = np.random.default_rng(0).normal(size=(2000, 16))
    vectors[::3] = 0
    result(create(http, "a", 16, "Cosine"))
    batch = {"ids": list(range(2000)), "vectors": vectors.tolist()}
    result(http.put("/collections/a/points", json={"batch": batch}))

    def scores(query, **more):
        body = {"query": query, "limit": 5} | more
        hits = result(http.post("/collections/a/points/query", json=body))["points"]
        return [hit["score"] for hit in hits]

    query = vectors[1].tolist()
    assert scores(query) == scores(query, params={"exact": True})
    assert scores(query, filter={"must": {"has_id": [0, 3]}}) == [0, 0]
    assert scores([0] * 16) == scores(0) == [0] * 5
    assert result(http.get("/collections/a/points/0"))["vector"] == [0] * 16
    assert result(http.get("/dashboard/data"))["distortion"]["alarm"] is None
    assert not [record for record in caplog.records if record.levelname in ("WARNING", "ERROR")]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"distance": "Manhattan"}, '"Manhattan" is not supported'),
        ({"size": 65537}, "1 to 65536"),
        ({"vectors": {}}, "or none"),
        ({"vectors": {key: {"size": 4, "distance": "Dot"} for key in "ab"}}, "several vectors"),
        ({"vectors": {"size": 4, "distance": "Dot", "multivector_config": {}}}, "multivector"),
        ({"sparse_vectors": {"words": {}}}, "sparse_vectors is not supported"),
        ({"sharding_method": "custom"}, "sharding_method"),
        ({"strict_mode_config": {"enabled": True}}, "strict_mode_config"),
        ({"metadata": {"a": "x" * 70_000}}, "above the limit"),
    ],
)
def test_what_a_collection_cannot_be_is_refused_by_name(http, more, message):
    assert message in refusal(create(http, "a", **more), 400)
    assert names(http) == []


def test_the_sparse_vector_that_mem0_declares_may_spell_out_its_null(http):
    assert result(create(http, "a", sparse_vectors={"bm25": {"modifier": "idf", "index": None}}))


def test_a_collection_deleted_during_a_scrape_is_not_reported_as_down(http, monkeypatch):
    def after_deletion(service):
        result(http.delete("/collections/a"))
        return status(service)

    status = HostedCollection.status
    result(create(http, "a"))
    monkeypatch.setattr(HostedCollection, "status", after_deletion)
    assert "jlstream_store_up" not in http.get("/metrics").text
    assert names(http) == []


def test_background_work_follows_a_request_however_long_it_took(http, monkeypatch):
    def slowly(engine, edits):
        edit(engine, edits)
        engine._resting_at = 0.0
        written.append(engine)

    edit, written = Engine.edit, []
    monkeypatch.setattr(Engine, "edit", slowly)
    result(create(http, "a"))
    result(upsert(http, "a", 1))
    assert written[0]._awake()


def test_a_named_vector_must_be_named(http):
    result(create(http, "a", vectors={"text": {"size": 4, "distance": "Dot"}}))
    for vector in (V, {"image": V}, {"text": V, "bm25": {"indices": [1], "values": [1]}}):
        assert 'is named "text"' in refusal(upsert(http, "a", 1, vector=vector), 400)
    query = http.post("/collections/a/points/query", json={"query": V})
    assert 'using: the collection\'s one vector is named "text"' in refusal(query, 400)


def test_many_collections_share_their_threads_and_few_stay_open(tmp_path, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_OPEN", 8)
    before = threading.active_count(), len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    with hosting(tmp_path, max_collections=40) as served:
        for number in range(40):
            result(create(served.http, f"c{number}"))
            result(upsert(served.http, f"c{number}", number))
        assert "server.max_collections" in refusal(create(served.http, "more"), 400)
        with ThreadPoolExecutor(4) as pool:
            found = pool.map(lambda number: stored(served.http, f"c{number}"), range(40))
        assert list(found) == [[number] for number in range(40)]
        assert threading.active_count() < before[0] + 16
        assert len(os.listdir("/proc/self/fd")) < before[1] + 8 * 20  # noqa: PTH208


def test_aliases_change_all_at_once_or_not_at_all(http):
    for name in "ab":
        result(create(http, name))
    result(point_alias(http, "live", "a"))
    rename = {"rename_alias": {"old_alias_name": "live", "new_alias_name": "old"}}
    for bad, status in (
        ({"create_alias": {"alias_name": "x", "collection_name": "missing"}}, 404),
        ({"create_alias": {"alias_name": "b", "collection_name": "a"}}, 409),
        ({"create_alias": {"alias_name": "a/b", "collection_name": "a"}}, 400),
        (rename, 404),
    ):
        refusal(http.post("/collections/aliases", json={"actions": [rename, bad]}), status)
        assert aliases(http) == {"live": "a"}
    assert "is an alias" in refusal(create(http, "live"), 400)
    assert result(http.delete("/collections/live")) is False
    result(http.post("/collections/aliases", json={"actions": [rename]}))
    assert [aliases(http, f"/collections/{name}/aliases") for name in "ab"] == [{"old": "a"}, {}]


def test_no_search_fails_while_an_alias_moves_and_its_old_collection_is_deleted(http):
    def bring(number):
        result(create(http, f"v{number}"))
        result(upsert(http, f"v{number}", number))
        actions = [
            {"delete_alias": {"alias_name": "live"}},
            {"create_alias": {"alias_name": "live", "collection_name": f"v{number}"}},
        ]
        result(http.post("/collections/aliases", json={"actions": actions}))
        result(http.delete(f"/collections/v{number - 1}"))

    def search():
        seen = []
        while not done.is_set():
            [hit] = result(http.post("/collections/live/points/query", json={"query": V}))["points"]
            seen.append(hit["id"])
        return seen

    done = threading.Event()
    bring(0)
    with ThreadPoolExecutor(2) as pool:
        searches = [pool.submit(search) for _ in range(2)]
        try:
            for number in range(1, 9):
                bring(number)
        finally:
            done.set()
    for seen in (one.result() for one in searches):
        assert seen == sorted(seen) and len(set(seen)) > 1


def test_a_collection_fed_from_a_source_stands_beside_the_others(tmp_path):
    with site(tmp_path / "own", meter=SourceMeter(), data_dir=tmp_path / "all") as served:
        http = served.http
        served.fill(3)
        result(create(http, "a"))
        result(upsert(http, "a", 1))
        result(point_alias(http, "live", NAME))
        assert (names(http), stored(http, "live")) == ([NAME, "a"], [0, 1, 2])
        assert "fed from its source" in refusal(upsert(http, "live", 9), 403)
        assert "config" in refusal(http.delete(f"/collections/{NAME}"), 405)
        assert result(create(http, NAME, distance="Cosine")) is True
        assert "all zeros" in refusal(http.post(f"{POINTS}/query", json={"query": [0] * 4}), 400)
        for name in ("live", "a", "a"):
            result(http.post(f"/collections/{name}/points/query", json={"query": V}))
        series = {
            (sample.name, sample.labels.get("collection")): sample.value
            for family in text_string_to_metric_families(http.get("/metrics").text)
            for sample in family.samples
        }
    assert [series["jlstream_points", name] for name in (None, "a")] == [3, 1]
    assert [series["jlstream_query_seconds_count", name] for name in (None, "a")] == [1, 2]


def test_serve_takes_one_store_and_only_reads_it_beside_its_writer(tmp_path):
    assert "holds no store" in call("serve", "--store", tmp_path / "store", expect=1).stderr
    assert "--data-dir" in call("serve", expect=1).stderr
    words = "serve", "--store", tmp_path / "store", "--port", 0
    with (
        Collection.open(tmp_path / "store", input_dim=4) as points,
        running(tmp_path, *words) as server,
        server.client() as http,
    ):
        points.upsert(["a"], [V])
        assert stored(http, NAME) == ["a"]
        assert "another process writes" in refusal(upsert(http, NAME, "b"), 403)
        assert server.stop() == 0
    with running(tmp_path, *words) as server, server.client() as http:
        result(upsert(http, NAME, "b"))
        assert stored(http, NAME) == ["a", "b"]
