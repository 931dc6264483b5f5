"""The unmodified client gets from the server what it gets from its own local mode."""

import asyncio
import uuid
from contextlib import closing, contextmanager
from random import Random

import numpy as np
import pytest
from qdrant_client import AsyncQdrantClient, QdrantClient, models
from qdrant_client.http.exceptions import UnexpectedResponse

from tests.support.filters import random_filter, random_payload
from tests.support.server import NAME, same, site

COUNT, SIZE = 120, 12
DISTANCES = {"cosine": "Cosine", "l2": "Euclid", "dot": "Dot"}
QUERIES = np.random.default_rng(1).normal(size=(5, SIZE)).tolist()
UUIDS = [str(uuid.UUID(int=Random(number).getrandbits(128))) for number in range(10)]


class Both:
    def __init__(self, ours, theirs, url):
        self.ours, self.theirs, self.url = ours, theirs, url

    def each(self, method, *arguments, **keywords):
        clients = self.ours, self.theirs
        return [getattr(client, method)(NAME, *arguments, **keywords) for client in clients]

    def query(self, query, **keywords):
        ours, theirs = self.each("query_points", query, **keywords)
        return same(ours.points, theirs.points)

    def everything(self):
        ours, theirs = self.each("scroll", limit=1000, with_vectors=True)
        return same(ours[0], theirs[0])


@contextmanager
def filled(path, metric):
    random = Random(0)
    vectors = np.random.default_rng(0).normal(size=(COUNT + len(UUIDS), SIZE)).tolist()
    points = [
        models.PointStruct(id=id_, vector=vector, payload=random_payload(random) or None)
        for id_, vector in zip([*range(COUNT), *UUIDS], vectors, strict=True)
    ]
    random.shuffle(points)
    with (
        site(path, store={"input_dim": SIZE, "metric": metric}) as served,
        closing(QdrantClient(url=served.url, pool_size=2, trust_env=False)) as ours,
    ):
        both = Both(ours, QdrantClient(":memory:"), served.url)
        shape = models.VectorParams(size=SIZE, distance=DISTANCES[metric])
        assert both.each("create_collection", shape) == [True, True]
        assert [done.status for done in both.each("upsert", points)] == ["completed"] * 2
        yield both


@pytest.fixture(scope="module", params=DISTANCES)
def both(request, tmp_path_factory):
    with filled(tmp_path_factory.mktemp("store"), request.param) as clients:
        yield clients


@pytest.fixture
def fresh(tmp_path):
    with filled(tmp_path, "l2") as clients:
        yield clients


def test_the_collection_is_listed_and_described(both):
    assert both.ours.get_collections() == both.theirs.get_collections()
    assert both.ours.collection_exists(NAME)
    assert not both.ours.collection_exists("other")
    ours, theirs = both.each("get_collection")
    assert ours.config.params.vectors == theirs.config.params.vectors
    assert (ours.status, ours.points_count) == (theirs.status, theirs.points_count)
    assert both.ours.info().title == "jlstream"


@pytest.mark.parametrize(
    ("keywords", "hits"),
    [
        ({}, 10),
        ({"limit": 3, "offset": 4}, 3),
        ({"limit": 500}, 130),
        ({"offset": 500}, 0),
        ({"with_payload": False, "with_vectors": True}, 10),
        ({"search_params": models.SearchParams(exact=True, hnsw_ef=64)}, 10),
        ({"using": "", "consistency": "all", "timeout": 60}, 10),
    ],
)
@pytest.mark.filterwarnings("ignore:Local mode")
def test_queries_by_vector(both, keywords, hits):
    for query in QUERIES:
        assert len(both.query(query, **keywords)) == hits


def test_a_query_by_id_leaves_that_point_out(both):
    for id_ in (0, 17, UUIDS[3]):
        assert len(both.query(id_)) == 10
        assert len(both.query(id_, limit=200, offset=2)) == 127
    with pytest.raises(UnexpectedResponse, match="no point has the id 999"):
        both.ours.query_points(NAME, 999)


def test_a_score_threshold_cuts_on_the_right_side(both):
    hits = both.query(QUERIES[0])
    threshold = (hits[5].score + hits[6].score) / 2
    assert len(both.query(QUERIES[0], score_threshold=threshold)) == 6
    assert len(both.query(QUERIES[0], score_threshold=threshold, offset=4)) == 2


def test_filters_in_queries_counts_and_scrolls(both):
    random = Random(2)
    for _ in range(25):
        where = models.Filter.model_validate(random_filter(random, COUNT))
        both.query(QUERIES[1], query_filter=where)
        ours, theirs = both.each("count", where)
        assert ours == theirs
        ours, theirs = both.each("scroll", where, limit=7)
        same(ours[0], theirs[0])
        assert ours[1] == theirs[1]


@pytest.mark.parametrize(
    "keys", [["a"], ["a.b", "b"], ["a[].b"], ["a[]"], ["a[0]"], ["a", "a.b"], ['"c.d"', "b[][]"]]
)
def test_payload_selectors(both, keys):
    include, exclude = models.PayloadSelectorInclude, models.PayloadSelectorExclude
    for selector in (keys, include(include=keys), exclude(exclude=keys)):
        both.query(QUERIES[0], limit=200, with_payload=selector)


@pytest.mark.parametrize("diversity", [None, 0, 0.3, 1])
def test_maximal_marginal_relevance(both, diversity):
    mmr = models.Mmr(diversity=diversity, candidates_limit=30)
    for query in (*QUERIES, 5):
        assert len(both.query(models.NearestQuery(nearest=query, mmr=mmr), offset=1)) == 10


def test_a_batch_of_queries(both):
    few = models.Filter(must=[models.HasIdCondition(has_id=[1, 2, UUIDS[0]])])
    requests = [
        models.QueryRequest(query=QUERIES[0], limit=3),
        models.QueryRequest(query=7, with_payload=True, with_vector=True),
        models.QueryRequest(query=QUERIES[1], filter=few),
    ]
    answers = zip(*both.each("query_batch_points", requests), strict=True)
    assert [len(same(ours.points, theirs.points)) for ours, theirs in answers] == [3, 10, 3]


def test_retrieve_skips_unknown_ids(both):
    assert len(same(*both.each("retrieve", [9, 999, UUIDS[1], 2], with_vectors=True))) == 3


def test_scrolling_visits_every_point_once(both):
    seen, offset = [], None
    while offset is not None or not seen:
        (ours, offset), (theirs, their_offset) = both.each("scroll", limit=13, offset=offset)
        assert offset == their_offset
        seen += same(ours, theirs)
    assert len({point.id for point in seen}) == len(seen) == 130


def test_overwrites_and_deletes(fresh):
    batch = models.Batch(ids=[3, 500], vectors=QUERIES[:2], payloads=[{"new": True}, {}])
    fresh.each("upsert", batch, wait=False)
    assert fresh.query(QUERIES[0])[0].payload == {"new": True}
    fresh.each("delete", [5, 6, 9999, UUIDS[0]])
    assert len(fresh.everything()) == 128
    where = models.Filter(must=[models.FieldCondition(key="a", range=models.Range(gte=0))])
    fresh.each("delete", where)
    assert 0 < len(fresh.everything()) < 128
    fresh.each("delete", models.Filter())
    assert fresh.everything() == fresh.query(QUERIES[0]) == []


def test_bulk_upload(fresh):
    vectors = np.random.default_rng(3).normal(size=(150, SIZE))
    fresh.each("upload_collection", vectors, ids=range(100, 250), batch_size=64)
    assert len(fresh.everything()) == 260


@pytest.mark.filterwarnings("ignore:Local mode")
def test_exact_queries_agree_once_the_points_are_in_a_coded_segment(tmp_path):
    with (
        site(tmp_path, store={"input_dim": SIZE, "dim": 2}) as served,
        closing(QdrantClient(url=served.url, trust_env=False)) as ours,
    ):
        both = Both(ours, QdrantClient(":memory:"), served.url)
        both.each("create_collection", models.VectorParams(size=SIZE, distance="Cosine"))
        vectors = np.random.default_rng(4).normal(size=(3000, SIZE)).tolist()
        both.each("upsert", models.Batch(ids=list(range(3000)), vectors=vectors))
        served.engine.settle()
        for query in (*QUERIES, 7):
            assert len(both.query(query, search_params=models.SearchParams(exact=True))) == 10


def test_the_async_client(both):
    async def ask():
        # The check of versions runs on a thread, which could outlive the server.
        client = AsyncQdrantClient(url=both.url, trust_env=False, check_compatibility=False)
        answers = await asyncio.gather(*(client.query_points(NAME, query) for query in QUERIES))
        await client.close()
        return answers

    for query, answer in zip(QUERIES, asyncio.run(ask()), strict=True):
        same(answer.points, both.theirs.query_points(NAME, query).points)


def test_the_configured_collection_takes_payload_indexes(both):
    for key in "ab":
        assert both.ours.create_payload_index(NAME, key, "keyword").status == "completed"
    both.ours.delete_payload_index(NAME, "a")
    assert list(both.ours.get_collection(NAME).payload_schema) == ["b"]
