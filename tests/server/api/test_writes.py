"""Random writes and reads agree with qdrant-client's local mode, and each request is atomic."""

import uuid
from contextlib import closing
from random import Random

import numpy as np
import pytest
from qdrant_client import QdrantClient, models

from jlstream.engine import edits
from jlstream.store import transaction
from tests.support.filters import KEYS, TIMES, random_filter, random_payload
from tests.support.server import COLLECTION, POINTS, hosting, refusal, result, same, site

COUNT, SIZE = 30, 6
IDS = [*range(COUNT), *(str(uuid.UUID(int=number)) for number in range(5))]
V = [1, 2, 3, 4]
CALLS = {
    "upsert": lambda client, op: client.upsert("c", op.points),
    "update_vectors": lambda client, op: client.update_vectors("c", op.points),
    "delete": lambda client, op: client.delete("c", op),
    "clear_payload": lambda client, op: client.clear_payload("c", op),
    "delete_payload": lambda client, op: client.delete_payload("c", op.keys, chosen(op)),
    "set_payload": lambda client, op: client.set_payload("c", op.payload, chosen(op), op.key),
    "overwrite_payload": lambda client, op: client.overwrite_payload("c", op.payload, chosen(op)),
}


def chosen(operation):
    return operation.points or operation.filter


def random_write(random, name, live):
    def some(ids):
        return random.sample(ids, random.randint(1, min(8, len(ids))))

    def vector():
        values = [random.gauss(0, 1) for _ in range(SIZE)]
        return {name: values} if name else values

    kind = random.choice(["upsert", *CALLS]) if live else "upsert"
    if kind == "upsert":
        points = [
            {"id": i, "vector": vector(), "payload": random_payload(random)} for i in some(IDS)
        ]
        return kind, {"points": points}
    if kind == "update_vectors":
        return kind, {"points": [{"id": id_, "vector": vector()} for id_ in some(live)]}
    body = {"points": some(live)}
    if random.random() < 0.5:
        body = {
            "filter": {"must": [random_filter(random, COUNT), {"has_id": some(IDS) + some(IDS)}]}
        }
    if kind in ("set_payload", "overwrite_payload"):
        body["payload"] = random_payload(random)
    if kind == "set_payload" and random.random() < 0.5:
        body["key"] = random.choice(KEYS)
    if kind == "delete_payload":
        body["keys"] = random.sample(KEYS, 2)
    return kind, body


def compare_reads(random, name, clients):
    def both(method, **keywords):
        return [getattr(client, method)("c", **keywords) for client in clients]

    where = models.Filter(**random_filter(random, COUNT)) if random.random() < 0.7 else None
    asked = {"using": name or None, "query_filter": where}
    query, key = [random.gauss(0, 1) for _ in range(SIZE)], random.choice(["a", "b", *KEYS])
    for target in (query, None):
        found = both("query_points", query=target, offset=random.randrange(3), **asked)
        same(*(one.points for one in found))

    sizes = {"limit": random.randint(1, 6), "group_size": random.randint(1, 3)}
    ours, theirs = both("query_points_groups", query=query, group_by=key, **sizes, **asked)
    assert [group.id for group in ours.groups] == [group.id for group in theirs.groups]
    for our, their in zip(ours.groups, theirs.groups, strict=True):
        same(our.hits, their.hits)

    direction, start = random.choice(["asc", "desc"]), random.choice([None, None, 1, 2.5, TIMES[1]])
    order = models.OrderBy(key=key, direction=direction, start_from=start)
    ours, theirs = (
        one[0] for one in both("scroll", order_by=order, scroll_filter=where, limit=999)
    )
    sign = 1 if direction == "asc" else -1  # Local mode leaves ties in the order of insertion.
    theirs.sort(key=lambda one: (sign * one.order_value, isinstance(one.id, str), one.id))
    same(ours, theirs)
    page = clients[0].query_points("c", models.OrderByQuery(order_by=order), limit=3, **asked)
    assert [(hit.id, hit.order_value) for hit in page.points] == [
        (point.id, point.order_value) for point in theirs[:3]
    ]


@pytest.mark.parametrize(("distance", "name"), [("Cosine", ""), ("Euclid", "text"), ("Dot", "")])
def test_random_operations_agree_with_local_mode(tmp_path, distance, name):
    random, theirs = Random(distance), QdrantClient(":memory:")
    shape = models.VectorParams(size=SIZE, distance=distance)
    with (
        hosting(tmp_path) as served,
        closing(QdrantClient(url=served.url, trust_env=False)) as ours,
    ):
        for client in (ours, theirs):
            client.create_collection("c", {name: shape} if name else shape)
        for _ in range(70):
            operations = []
            for _ in range(random.choice([1, 1, 2, 6])):
                live = [point.id for point in theirs.scroll("c", limit=99)[0]]
                kind, body = random_write(random, name, live)
                operation = getattr(models, f"{kind.title().replace('_', '')}Operation")
                operations.append(operation(**{kind: body}))
                CALLS[kind](theirs, getattr(operations[-1], kind).model_copy(deep=True))
            if len(operations) == 1:
                CALLS[kind](ours, getattr(operations[0], kind))
            else:
                assert len(ours.batch_update_points("c", operations)) == len(operations)
            same(*(one.scroll("c", limit=99, with_vectors=True)[0] for one in (ours, theirs)))
            compare_reads(random, name, (ours, theirs))


@pytest.fixture
def served(tmp_path):
    with site(tmp_path, max_batch_points=20, max_batch_queries=2) as served:
        served.fill(10)
        yield served


def contents(served):
    return result(served.http.post(f"{POINTS}/scroll", json={"limit": 99, "with_vector": True}))


@pytest.mark.parametrize(
    ("last", "status", "message"),
    [
        ({"set_payload": {"payload": {"a": 1}, "points": [2, 99]}}, 404, "the id 99"),
        ({"clear_payload": {"points": [1]}}, 404, "the id 1"),
        ({"update_vectors": {"points": [{"id": 99, "vector": V}]}}, 404, "the id 99"),
        ({"set_payload": {"payload": [], "points": [2]}}, 400, "[3].set_payload.payload is a list"),
        ({"set_payload": {"payload": {}, "key": "a" + ".a" * 63, "points": [2]}}, 400, "deeper"),
        ({"delete_payload": {"keys": ["a b"], "points": [2]}}, 400, "not a path"),
        ({"delete_vectors": {"vector": [""], "points": [2]}}, 400, "delete_vectors is not"),
        ({"delete": {"points": list(range(19))}}, 400, "server.max_batch_points"),
        ({"delete": {"filter": {}}}, 400, "11 points would be edited"),
        ({}, 400, "operations[3] needs exactly one of"),
    ],
)
def test_a_batch_that_fails_late_changes_nothing(served, monkeypatch, last, status, message):
    monkeypatch.setattr(edits, "MAX_EDITED_POINTS", 10)
    before = contents(served)
    operations = [
        {"upsert": {"points": [{"id": "new", "vector": V}]}},
        {"delete": {"points": [1]}},
        {"clear_payload": {"filter": {"must": {"has_id": [0]}}}},
        last,
    ]
    answer = served.http.post(f"{POINTS}/batch", json={"operations": operations})
    assert message in refusal(answer, status)
    assert contents(served) == before


@pytest.mark.parametrize("keep_originals", [True, False])
def test_edits_keep_what_they_do_not_name(tmp_path, monkeypatch, keep_originals):
    monkeypatch.setattr(transaction, "_COPIED_VALUES", 1000)
    store = {"input_dim": 32, "dim": 16, "keep_originals": keep_originals}
    with site(tmp_path, store=store) as served:
        vectors = served.fill(600)
        vectors[5] = np.arange(32)
        operations = [
            {"update_vectors": {"points": [{"id": "5", "vector": vectors[5].tolist()}]}},
            {"set_payload": {"payload": {"seen": True}, "filter": {}}},
        ]
        result(served.http.post(f"{POINTS}/batch", json={"operations": operations}))
        for number in (0, 5, 321, 599):
            body = {"query": vectors[number].tolist(), "limit": 1, "with_payload": True}
            [hit] = result(served.http.post(f"{POINTS}/query", json=body))["points"]
            assert (hit["id"], hit["payload"]) == (number, {"n": number, "seen": True})
            assert hit["score"] == pytest.approx(1)


def test_an_edit_stops_reading_payloads_at_the_limit(served, monkeypatch):
    monkeypatch.setattr(edits, "MAX_EDITED_BYTES", 30)
    answer = served.http.post(f"{POINTS}/payload/clear", json={"filter": {}})
    assert "above the limit of 30 bytes" in refusal(answer, 400)


def test_values_for_every_item_of_an_array_are_measured_before_they_are_copied(served):
    served.fill(1, lambda _: {"a": [[0] * 100] * 10})
    body = {"points": [0], "key": "a[][]", "payload": {"text": "x" * 40_000}}
    assert "each of 1000 items" in refusal(served.http.post(f"{POINTS}/payload", json=body), 400)


def test_a_key_that_the_config_indexes_needs_no_type(served):
    body = {"field_name": "a", "field_schema": {"on_disk": True}}
    assert result(served.http.put(f"{COLLECTION}/index", json=body))["status"] == "completed"
    answer = served.http.put(f"{COLLECTION}/index", json=body | {"field_name": "b"})
    assert "has no type" in refusal(answer, 400)
