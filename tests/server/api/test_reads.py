"""The reads of a created collection whose vector has a name, over plain HTTP."""

import uuid

import numpy as np
import pytest
from qdrant_client import models

from jlstream.index.filters.fields import Field
from jlstream.server.api import selection
from tests.support.server import COLLECTION, POINTS, create, hosting, refusal, result, site

COUNT = 400
IDS = [uuid.UUID(int=0xABC << 100 | number) for number in range(COUNT)]
VECTORS = np.random.default_rng(0).normal(size=(COUNT, 4)).astype(np.float32)
V = [1, 0.5, -2, 0]
NEAREST = np.argsort(np.linalg.norm(VECTORS - V, axis=1)).tolist()
BY_QUERY = {"query": V, "using": "text"}
BY_SEARCH = {"vector": {"name": "text", "vector": V}}


def payload(rank):
    """Each group is twice as large as the next, and nearer. A float is in no group."""
    return {"rank": rank, "doc": (COUNT - rank).bit_length() if rank % 3 else 0.5}


@pytest.fixture(scope="module")
def post(tmp_path_factory):
    with hosting(tmp_path_factory.mktemp("all")) as served:
        result(create(served.http, "a", vectors={"text": {"size": 4, "distance": "Euclid"}}))
        points = [
            {"id": IDS[row].hex, "vector": {"text": VECTORS[row].tolist()}, "payload": payload(n)}
            for n, row in enumerate(NEAREST)
        ]
        result(served.http.put("/collections/a/points", json={"points": points}))
        yield lambda path, body: served.http.post(f"/collections/a/points{path}", json=body)


def ranks(hits):
    return [NEAREST.index(IDS.index(uuid.UUID(hit["id"]))) for hit in hits]


def test_the_older_search_answers_as_a_query_does(post):
    more = {"offset": 2, "with_vector": ["text"], "with_payload": ["doc"]}
    hits = result(post("/query", BY_QUERY | more | {"limit": 3}))["points"]
    assert (ranks(hits), list(hits[0]["vector"])) == ([2, 3, 4], ["text"])
    assert result(post("/search", BY_SEARCH | more | {"limit": 3})) == hits
    batch = {"searches": [BY_SEARCH | more | {"top": top} for top in (3, 1)]}
    assert result(post("/search/batch", batch)) == [hits, hits[:1]]
    assert 'is named "text"' in refusal(post("/search", {"vector": V}), 400)


@pytest.mark.parametrize(("limit", "size"), [(1, 1), (4, 2), (8, 3), (20, 5)])
def test_groups_fill_up_behind_larger_ones(post, limit, size):
    expected = {}
    for rank in range(COUNT):
        if rank % 3:
            expected.setdefault(payload(rank)["doc"], []).append(rank)
    grouping = {"group_by": "doc", "limit": limit, "group_size": size}
    for path, body in [
        ("/query/groups", BY_QUERY),
        ("/search/groups", BY_SEARCH),
        ("/query/groups", {"query": {"order_by": "rank"}}),
    ]:
        groups = result(post(path, body | grouping))["groups"]
        assert [(group["id"], ranks(group["hits"])) for group in groups] == [
            (doc, members[:size]) for doc, members in expected.items()
        ][:limit]


def test_a_returned_score_passes_as_a_threshold_also_as_a_float32(post):
    hits = result(post("/search", BY_SEARCH))
    for count, hit in enumerate(hits, 1):
        for threshold in (hit["score"], float(str(np.float32(hit["score"])))):
            body = BY_SEARCH | {"score_threshold": threshold}
            assert result(post("/search", body)) == hits[:count]


def test_ids_and_vector_names_are_read_by_the_collections_rules(post):
    page = result(post("/scroll", {"offset": IDS[7].hex.upper(), "limit": 1}))
    assert (page["points"][0]["id"], page["next_page_offset"]) == (str(IDS[7]), str(IDS[8]))
    assert "unsigned integer or a UUID" in refusal(post("/scroll", {"offset": "text"}), 400)
    two = {"must": [{"has_id": [IDS[1].urn, IDS[2].hex]}, {"has_vector": "text"}]}
    body = {"query": IDS[1].hex, "using": "text", "filter": two, "group_by": "rank"}
    [group] = result(post("/query/groups", body))["groups"]
    assert [hit["id"] for hit in group["hits"]] == [str(IDS[2])]
    assert result(post("/count", {"filter": {"must": {"has_vector": ""}}})) == {"count": 0}


def test_the_nulls_of_all_optional_fields_change_nothing(post):
    inner = models.Filter(must_not=[models.FieldCondition(key="doc", range=models.Range(lt=1))])
    shared = {"filter": models.Filter(must=[inner]), "params": models.SearchParams()}
    order = models.OrderBy(key="rank")
    targets = None, models.NearestQuery(nearest=V, mmr=models.Mmr()), {"order_by": order}
    queries = [models.QueryRequest(query=one, using="text", **shared) for one in targets]
    for path, request in [
        ("", models.PointRequest(ids=[str(IDS[0])])),
        ("/count", models.CountRequest(exact=None)),
        ("/scroll", models.ScrollRequest()),
        ("/scroll", models.ScrollRequest(order_by=order)),
        ("/query/batch", models.QueryRequestBatch(searches=queries)),
        ("/query/groups", models.QueryGroupsRequest(group_by="doc", **shared)),
    ]:
        spelled, short = (request.model_dump(mode="json", exclude_none=x) for x in (False, True))
        assert result(post(path, spelled)) == result(post(path, short)), path


def test_a_description_counts_in_the_column_that_the_index_keeps(tmp_path, monkeypatch):
    with site(tmp_path) as served:
        served.fill(8, lambda number: {"b": [None, [], "red", [1, 2]][number % 4]})
        params = {"type": "text", "tokenizer": "word", "min_token_len": 2}
        index = {"field_name": "b", "field_schema": params | {"stemmer": None}}
        result(served.http.put(f"{COLLECTION}/index", json=index))
        served.engine.settle()
        monkeypatch.delattr(Field, "read")
        described = result(served.http.get(COLLECTION))["payload_schema"]
        assert described == {"b": {"data_type": "text", "params": params, "points": 4}}


@pytest.mark.parametrize("order", [None, "n"])
def test_a_scroll_is_refused_only_if_it_finds_too_many_vectors(tmp_path, monkeypatch, order):
    monkeypatch.setattr(selection, "MAX_VECTOR_VALUES", 5 * 4)
    with site(tmp_path) as served:

        def scroll(limit):
            body = {"limit": limit, "with_vector": True, "order_by": order}
            return served.http.post(f"{POINTS}/scroll", json=body)

        served.fill(5)
        assert len(result(scroll(10_000))["points"]) == 5
        served.fill(6)
        assert "ask for fewer points" in refusal(scroll(10_000), 400)
        page = result(scroll(5))
        assert (len(page["points"]), page["next_page_offset"]) == (5, None if order else 5)
