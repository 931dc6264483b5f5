"""Records whose right result shows only in the store: from a file to the hits."""

import json

import numpy as np
import pytest

from tests.support.cli import call, search, status, write_lines


@pytest.fixture
def ingest(tmp_path):
    """Return a function that ingests records as one more file, and gives the store."""

    def add(*records, flags=("--metric", "l2"), expect=0):
        path = write_lines(tmp_path / f"{len(list(tmp_path.iterdir()))}.jsonl", records)
        call("ingest", path, "--store", tmp_path / "store", *flags, expect=expect)
        return tmp_path / "store"

    return add


def points(store, query=(0, 0, 0)):
    (hits,) = search(store, [query])
    return [(hit["id"], hit["score"], hit.get("payload")) for hit in hits]


def test_ids_come_back_as_given(ingest):
    names = [9007199254740993, "007", 7, "größe/1", "0f8fad5bd9cb469fa16570867728950e"]
    store = ingest(*({"id": name, "vector": [n, 0, 0]} for n, name in enumerate(names)))
    assert points(store) == [(name, n, None) for n, name in enumerate(names)]


def test_an_id_holds_its_last_vector_and_its_last_spelling(ingest):
    store = ingest({"id": 7, "vector": [1, 0, 0]}, {"id": 7, "vector": [2, 0, 0]})
    assert points(store) == [(7, 2, None)]
    assert points(ingest({"id": "7", "vector": [3, 0, 0]})) == [("7", 3, None)]


def test_debezium_changes_apply_in_order(ingest):
    def update(name, vector, **columns):
        return {"op": "u", "before": None, "after": {"id": name, "embedding": vector, **columns}}

    kept = "__debezium_unavailable_value"
    store = ingest(update(7, [1, 0, 0]), update("007", [2, 0, 0]), update(7, kept, title="new"))
    assert points(store) == [(7, 1, {"title": "new"}), ("007", 2, None)]
    ingest(*({"op": "d", "before": {"id": name}, "after": None} for name in ("7", "unknown")))
    assert points(store) == [("007", 2, None)]
    ingest(update(7, kept), expect=1)
    assert "none is stored" in status(store)["latest_rejected"][0]["cause"]
    assert points(ingest({"op": "t"})) == []


@pytest.mark.parametrize(("metric", "count"), [("cosine", 1), ("l2", 2), ("dot", 2)])
def test_zeros_are_rejected_under_cosine_alone(ingest, metric, count):
    store = ingest([0, 0, 0], [1, 0, 0], flags=("--metric", metric), expect=2 - count)
    assert status(store)["count"] == count


def test_a_wrong_first_record_does_not_fix_the_dimension(ingest):
    found = status(ingest([1, 2], [1, 2, 3], [4, 5, 6], expect=1))
    assert (found["input_dim"], found["count"], found["rejected"]) == (3, 2, 1)


def test_a_filter_of_one_in_a_thousand_still_gives_the_nearest(ingest):
    vectors = np.random.default_rng(2).normal(size=(12_000, 8))
    store = ingest(*({"vector": v, "lot": n % 1000} for n, v in enumerate(vectors.tolist())))
    where = json.dumps({"must": [{"key": "lot", "match": {"value": 0}}]})
    order = 1000 * np.argsort(np.linalg.norm(vectors[::1000], axis=1))
    for k in (10, 20):
        (hits,) = search(store, [np.zeros(8)], "-k", k, "--where", where)
        assert [hit["id"] for hit in hits] == order[:k].tolist()
