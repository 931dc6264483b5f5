"""Three nodes, with keys and TLS, answer as one store does."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import jsonschema
import numpy as np
import pytest
from qdrant_client import QdrantClient

from jlstream import Collection
from tests.support.broker import wait_for
from tests.support.cli import status
from tests.support.cluster import PARTITIONS, POINTS, SEED, Cluster, message, result, settled
from tests.support.command import jlstream

COUNT, INPUT_DIM, K = 3000, 160, 10
KEY, READ_KEY = "the-key-that-writes", "the-key-that-reads"
RED = {"must": [{"key": "color", "match": {"value": "red"}}]}


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    centres = random.normal(size=(30, INPUT_DIM))
    drawn = centres[random.integers(30, size=COUNT + 50)] + random.normal(size=(COUNT + 50, 160))
    vectors, queries = np.split(drawn.astype(np.float32), [COUNT])
    ids = [n if n % 2 else f"é-{n}" for n in range(COUNT)]
    payloads = [{"color": "blue" if n % 7 else "red", "n": n} for n in range(COUNT)]
    return SimpleNamespace(ids=ids, vectors=vectors, payloads=payloads, queries=queries)


@pytest.fixture(scope="module")
def cluster(broker, tmp_path_factory, data):
    tls = {"tls_cert": broker.certificate, "tls_key": broker.key}
    with Cluster(
        broker,
        tmp_path_factory.mktemp("nodes"),
        input_dim=INPUT_DIM,
        index={"metric": "l2"},
        server={"api_key": KEY, "read_only_api_key": READ_KEY, **tls},
        cluster={"ca_file": broker.certificate},
    ) as cluster:
        cluster.nodes = cluster.start("a", "b", "c")
        points = zip(data.ids, data.vectors, data.payloads, strict=True)
        cluster.send([message("deleted", data.queries[0]), message(1, data.queries[0])])
        cluster.send([message(name, vector, **payload) for name, vector, payload in points])
        cluster.send([(b"deleted", None)])
        cluster.shares = settled(cluster.nodes)
        wait_for(lambda: all("jlstream_lag_records 0.0" in metrics(n) for n in cluster.nodes))
        settled(cluster.nodes, COUNT)
        yield cluster


def metrics(node):
    return node.http.get("/metrics").text


def nearest(data, query, rows=range(COUNT)):
    distances = np.linalg.norm(data.vectors[rows] - query, axis=1)
    order = np.argsort(distances)[:K]
    return [data.ids[rows[n]] for n in order], distances[order]


def test_each_node_owns_two_partitions_and_keeps_no_others(cluster):
    assert cluster.shares == [{0, 1}, {2, 3}, {4, 5}]
    wait_for(lambda: [node.on_disk() for node in cluster.nodes] == cluster.shares)
    for node in cluster.nodes:
        assert node.http.get("/readyz").status_code == 200
        assert "expires records" not in node.log()
        assert not any(secret in node.log() for secret in (KEY, READ_KEY, str(SEED)))


def test_each_node_says_that_it_has_caught_up(cluster):
    assert all(node.run.logged("Caught up, after") for node in cluster.nodes)


def test_recall_is_that_of_one_node(cluster, data, tmp_path):
    with Collection.open(tmp_path / "one", input_dim=INPUT_DIM, metric="l2", seed=SEED) as one:
        one.upsert(data.ids, data.vectors)
        alone = [[hit.id for hit in hits] for hits in one.search_many(data.queries, K)]
    sharded = [
        [hit["id"] for hit in cluster.nodes[n % 3].query(query)]
        for n, query in enumerate(data.queries)
    ]

    def recall(answers):
        pairs = zip(data.queries, answers, strict=True)
        return np.mean([len({*nearest(data, query)[0]} & {*ids}) / K for query, ids in pairs])

    assert recall(sharded) >= max(0.95, recall(alone) - 0.01)


@pytest.mark.parametrize(("where", "rows"), [(None, range(COUNT)), (RED, range(0, COUNT, 7))])
def test_exact_search_count_and_scroll_equal_brute_force(cluster, data, where, rows):
    for node, query in zip(cluster.nodes, data.queries, strict=False):
        hits = node.query(query, filter=where, params={"exact": True})
        ids, distances = nearest(data, query, rows)
        assert [hit["id"] for hit in hits] == ids
        np.testing.assert_allclose([hit["score"] for hit in hits], distances, rtol=1e-5)
        assert node.count(filter=where) == len(rows)
    in_order = sorted((data.ids[n] for n in rows), key=lambda id_: (isinstance(id_, str), id_))
    assert [point["id"] for point in cluster.nodes[0].scroll(333, filter=where)] == in_order


def test_a_filtered_search_keeps_to_its_filter(cluster, data):
    hits = cluster.nodes[1].query(data.queries[0], filter=RED, with_payload=True)
    assert [hit["payload"]["color"] for hit in hits] == ["red"] * K


def test_points_come_back_bit_for_bit_in_the_order_asked(cluster, data):
    rows = list(range(40, 0, -1))
    asked = {"ids": ["deleted", *(data.ids[n] for n in rows), "never"], "with_vector": True}
    for node in cluster.nodes:
        found = result(node.http.post(POINTS, json=asked))
        assert [(p["id"], p["payload"]) for p in found] == [
            (data.ids[n], data.payloads[n]) for n in rows
        ]
        assert (np.float32([p["vector"] for p in found]) == data.vectors[rows]).all()
    assert cluster.nodes[0].http.get(f"{POINTS}/deleted").status_code == 404


def test_a_search_by_id_works_from_every_node(cluster, data):
    expected = nearest(data, data.vectors[5])[0][1:]
    for node in cluster.nodes:
        assert [hit["id"] for hit in node.query(5, limit=9, params={"exact": True})] == expected


def test_orders_groups_and_the_older_search_span_the_nodes(cluster, data):
    def ask(path, **body):
        return result(cluster.nodes[1].http.post(f"{POINTS}/{path}", json=body))

    order = {"key": "n", "direction": "desc", "start_from": 69}
    page = ask("scroll", order_by=order, filter=RED)["points"]
    assert [point["order_value"] for point in page] == list(range(63, -1, -7))
    assert [hit["id"] for hit in ask("query", offset=1, limit=2)["points"]] == [3, 5]
    query = data.queries[0]
    search = {"vector": query.tolist(), "params": {"exact": True}}
    assert [hit["id"] for hit in ask("search", **search)] == nearest(data, query)[0]
    groups = ask("search/groups", **search, group_by="color", group_size=K)["groups"]
    assert {group["id"]: [hit["id"] for hit in group["hits"]] for group in groups} == {
        "red": nearest(data, query, range(0, COUNT, 7))[0],
        "blue": nearest(data, query, [n for n in range(COUNT) if n % 7])[0],
    }
    index = {"field_name": "n", "field_schema": "integer"}
    assert "shard node" in cluster.nodes[1].http.put(f"{POINTS[:-7]}/index", json=index).text


def test_qdrants_client_sees_one_collection(cluster, data):
    node, verify = cluster.nodes[2], str(cluster.broker.certificate)
    settings = {"verify": verify, "trust_env": False, "check_compatibility": False}
    client = QdrantClient(url=node.url, api_key=READ_KEY, timeout=60, **settings)
    described = client.get_collection("embeddings")
    assert (described.points_count, described.config.params.shard_number) == (COUNT, PARTITIONS)
    assert client.query_points("embeddings", data.vectors[9], limit=1).points[0].id == 9
    assert not client.collection_exists("another")
    client.close()


def test_nodes_that_are_all_busy_asking_still_answer_each_other(cluster):
    with ThreadPoolExecutor(48) as pool:
        counts = pool.map(lambda n: cluster.nodes[n % 3].count(), range(96))
        assert list(counts) == [COUNT] * 96


def test_a_whole_answer_is_not_marked_though_a_partial_one_is_allowed(cluster):
    http = cluster.nodes[0].http
    assert result(http.post(f"{POINTS}/count?allow_partial=true&wait=true")) == {"count": COUNT}
    assert "true or false" in http.post(f"{POINTS}/count?allow_partial=perhaps").text


def test_openapi_describes_what_a_shard_adds(cluster):
    http = cluster.nodes[0].http
    paths = http.get("/openapi.json").json()["paths"]
    reply = paths["/shards"]["get"]["responses"]["200"]["content"]["application/json"]
    jsonschema.validate(http.get("/shards").json(), reply["schema"])
    points = paths["/collections/{name}/points"]
    assert [each["name"] for each in points["post"]["parameters"]] == ["allow_partial"]
    assert "parameters" not in points["put"]


def test_the_routes_between_nodes_need_a_key_tls_and_the_same_settings(cluster):
    node = cluster.nodes[0]
    assert node.http.get("/shards", headers={"api-key": "wrong"}).status_code == 401
    assert node.http.post("/shards/read", headers={"api-key": "wrong"}).status_code == 401
    assert node.http.post("/shards/read", json={"signature": "é"}).status_code == 409
    with pytest.raises(httpx.TransportError):
        httpx.get(node.url.replace("https", "http") + "/shards", trust_env=False)
    assert node.http.put(POINTS, json={"points": []}).status_code == 403


def test_metrics_dashboard_and_status_tell_of_one_node(cluster):
    node = cluster.nodes[1]
    wait_for(lambda: node.on_disk() == {2, 3})
    points = sum(row["points"] for row in node.table() if row["node"] == "b")
    lines = metrics(node).splitlines()
    for name, value in {"points": points, "partitions": 6, "partitions_serving": 2}.items():
        assert f"jlstream_{name} {value}.0" in lines
    assert result(node.http.get("/dashboard/data"))["count"] == points
    found = status(node.store)
    assert (found["node"], found["count"], found["running"]) == ("b", points, True)
    assert {n: part["state"] for n, part in found["partitions"].items()} == {
        "2": "serving",
        "3": "serving",
    }
    assert str(SEED) not in json.dumps(found)
    assert "partition-2" in jlstream("status", "--store", node.store).stdout


def test_lag_tools_see_the_groups_offsets(cluster):
    def committed():
        offsets = cluster.broker.admin.list_group_offsets(cluster.topic)[cluster.topic]
        return sum(at.offset for at in offsets.values())

    wait_for(lambda: committed() == COUNT + 3)


def test_a_second_group_is_a_replica_that_outlives_the_first(cluster, data):
    """The last test here, since it stops a node."""
    replica = cluster.node("r", cluster={"group": f"{cluster.topic}-2"}).start()
    settled([replica], COUNT)
    assert settled(cluster.nodes, COUNT) == cluster.shares
    asked = {"params": {"exact": True}, "with_payload": True}
    expected = cluster.nodes[0].query(data.queries[1], **asked)
    assert cluster.nodes[2].run.stop(signal.SIGINT) == 0
    assert cluster.nodes[0].http.post(f"{POINTS}/count").status_code == 503
    assert replica.query(data.queries[1], **asked) == expected
