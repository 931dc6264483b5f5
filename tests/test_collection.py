"""The Python API: ids, payloads, options and the errors of bad input."""

import enum
import re
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jlstream import Collection, Hit, StoreError
from jlstream.store import read_status
from tests.support.points import clustered, fill, scores


@pytest.fixture
def points(tmp_path):
    with Collection.open(tmp_path / "s", input_dim=3, metric="l2") as collection:
        yield collection


def ids_in(collection):
    return [hit.id for hit in collection.search([1, 1, 1], 1000)]


def test_ids_come_back_as_given_also_after_reopening(points, tmp_path):
    ids = [0, -(2**63), 2**63 - 1, 2**63, 2**64 - 1, 9007199254740993, "007", "x7Kq", "größe/1"]
    ids += [str(uuid.UUID(int=5)), uuid.UUID(int=5).hex, "1e3", "a\0b", "a", "'; --", '["x"]', " 5"]
    payloads = [{"n": n, "text": 'é"\\\0%s'} for n in range(len(ids))]
    points.upsert(ids, [[1 + n, 1, 1] for n in range(len(ids))], payloads)
    expected = list(map(Hit, ids, map(float, range(len(ids))), payloads))
    assert points.search([1, 1, 1], 100) == expected
    points.close()
    with Collection.open(tmp_path / "s") as again:
        assert again.search([1, 1, 1], 100) == expected
        again.delete(ids[1:])
        assert ids_in(again) == [0]


def test_an_integer_and_its_digits_are_one_id(points):
    points.upsert([7, "007"], [[1, 1, 1], [2, 2, 2]])
    points.upsert(["7"], [[0, 1, 1]])
    assert ids_in(points) == ["7", "007"]
    points.delete([7, "never stored"])
    assert ids_in(points) == ["007"]


def test_the_later_of_two_equal_ids_wins(points):
    points.upsert(["a", "b", "a"], [[1, 1, 1], [5, 1, 1], [3, 1, 1]], [{"v": 1}, None, {"v": 2}])
    assert points.search([1, 1, 1]) == [Hit("a", 2.0, {"v": 2}), Hit("b", 4.0, None)]


def test_an_empty_store_and_an_empty_write(points):
    points.upsert([], [])
    points.delete([])
    assert (len(points), points.search([1, 2, 3]), points.search_many([])) == (0, [], [])
    assert points.distortion().pairs == 0


def test_vectors_and_ids_may_come_from_numpy_scipy_and_pandas(points):
    eye = np.eye(3)
    points.upsert(np.arange(3, dtype=np.uint8), np.asfortranarray(eye, ">f2"))
    points.upsert(pd.Series(["a", "b", "c"]), pd.Series(list(2 * eye)))
    points.upsert([np.int64(10), np.str_("d"), 12], sparse.csr_array(3 * eye))
    found = points.search_many(np.vstack([eye, 2 * eye, 3 * eye]), 1)
    assert [hits[0].id for hits in found] == [0, 1, 2, "a", "b", "c", 10, "d", 12]


GOOD = [1, 2, 3]
DEEP = {}
for _ in range(70):
    DEEP = {"a": DEEP}


@pytest.mark.parametrize(
    ("ids", "vectors", "payloads", "message"),
    [
        ([1, 2], [GOOD, [1, 2]], None, "row 1 of vectors has 2 values, expected 3"),
        ([1], [[1, 2]], None, "2 values, expected 3"),
        ([1], GOOD, None, "the shape (3,), expected (n, 3)"),
        ([1, 2], [GOOD, [1, np.nan, 3]], None, "row 1 of vectors has nan at position 1"),
        ([1, 2], [GOOD, [1, None, 3]], None, "row 1 of vectors has nan at position 1"),
        ([1], [[1e39, 0, 0]], None, "1e+39 at position 0"),
        ([1], [["a", "b", "c"]], None, "expected real numbers"),
        ([1], [[1j, 0, 0]], None, "expected real numbers"),
        ([1, 2], [GOOD], None, "2 ids for 1 vectors"),
        ("ab", [GOOD, GOOD], None, "Give a list of ids"),
        ([1, 2.5], [GOOD, GOOD], None, "row 1: the id is 2.5"),
        ([True], [GOOD], None, "row 0: the id is True"),
        ([2**64], [GOOD], None, "beyond 64 bits"),
        (["x" * 5000], [GOOD], None, "above the limit"),
        (["\ud800"], [GOOD], None, "not valid Unicode"),
        ([1, 2], [GOOD, GOOD], [{}], "2 ids for 1 payloads"),
        ([1], [GOOD], {"a": 1}, "Give a list"),
        ([1, 2], [GOOD, GOOD], [{}, {"a": object()}], "row 1: the payload is not JSON"),
        ([1], [GOOD], [DEEP], "nests deeper"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_written(points, ids, vectors, payloads, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        points.upsert(ids, vectors, payloads)
    assert len(points) == 0


@pytest.mark.parametrize("as_given", [list, np.float32])
@pytest.mark.parametrize(
    ("query", "message"),
    [([1, 2], "2 values, expected 3"), ([1, np.inf, 3], "inf at position 1"), ([0, 0, 0], "zeros")],
)
def test_a_bad_query_is_named(tmp_path, query, message, as_given):
    with Collection.open(tmp_path, input_dim=3) as points, pytest.raises(ValueError, match=message):
        points.search(as_given(query))


@pytest.mark.parametrize("k", [0, -1, 2.5, True])
def test_k_is_a_whole_number(points, k):
    with pytest.raises(ValueError, match=f"k is {k}"):
        points.search(GOOD, k)


def test_a_zero_vector_is_refused_under_cosine_alone(tmp_path, points):
    points.upsert([1], [[0, 0, 0]])
    assert len(points) == 1
    with Collection.open(tmp_path / "c", input_dim=3) as cosine:
        cosine.upsert([1], [[1e-45, 0, 0]])
        assert cosine.search([3e38, 0, 0])[0].score == 1
        with pytest.raises(ValueError, match="row 0 of vectors is all zeros"):
            cosine.upsert([1], [[0, 0, 0]])


@pytest.mark.parametrize(
    "other",
    [
        {"input_dim": 9},
        {"metric": "dot"},
        {"kind": "dct"},
        {"dim": 2},
        {"seed": 5},
        {"keep_originals": False},
    ],
)
def test_other_settings_are_refused_without_showing_the_seed(tmp_path, other):
    Collection.open(tmp_path, input_dim=8, seed=123456789).close()
    with pytest.raises(ValueError, match=next(iter(other))) as refusal:
        Collection.open(tmp_path, **other)
    assert "123456789" not in str(refusal.value)
    with Collection.open(tmp_path) as points:  # The refusal has freed the lock.
        assert points.projection.seed == 123456789


@pytest.mark.parametrize(
    "options", [{"input_dim": 2**20 + 1}, {"input_dim": 4, "indexed_fields": ["a["]}, {}]
)
def test_a_refused_store_leaves_no_folder(tmp_path, options):
    with pytest.raises((ValueError, StoreError)):
        Collection.open(tmp_path / "s", **options)
    assert not (tmp_path / "s").exists()


def test_a_store_has_one_writer_and_any_readers(points, tmp_path):
    with pytest.raises(StoreError, match="one writer"):
        Collection.open(tmp_path / "s")
    with Collection.open(tmp_path / "s", read_only=True) as reader:
        points.upsert([1], [GOOD])
        assert ids_in(reader) == [1]
        with pytest.raises(StoreError, match="read-only"):
            reader.delete([1])


def test_a_closed_collection_says_so(points):
    points.close()
    points.close()
    for use in (lambda: points.search(GOOD), lambda: points.upsert([1], [GOOD]), points.__len__):
        with pytest.raises(StoreError, match="closed"):
            use()


def test_a_program_that_never_closes_exits_cleanly(tmp_path):
    program = (
        "import sys, numpy, jlstream\n"
        "points = jlstream.Collection.open(sys.argv[1], input_dim=64)\n"
        "points.upsert(range(50_000), numpy.random.default_rng(0).random((50_000, 64)))\n"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True)
    assert (done.returncode, b"Traceback" in done.stderr) == (0, False)
    with Collection.open(tmp_path) as points:
        assert len(points) == 50_000


@pytest.mark.parametrize("metric", ["cosine", "l2", "dot"])
def test_without_originals_scores_are_those_of_the_projections(tmp_path, metric):
    vectors = clustered(3000, 512)
    options = {"input_dim": 512, "dim": 128, "metric": metric, "keep_originals": False}
    with Collection.open(tmp_path, **options) as points:
        fill(points, vectors)
    assert read_status(tmp_path)["disk_bytes"] < vectors.nbytes
    with Collection.open(tmp_path) as points:
        hits, project = points.search(vectors[5]), points.projection
        expected = scores(project(vectors[[hit.id for hit in hits]]), project(vectors[5]), metric)
        np.testing.assert_allclose([hit.score for hit in hits], expected, rtol=1e-9)
        assert all(hit.estimated for hit in hits)
        assert points.distortion().pairs > 100  # From the sample of originals that was kept.
        with pytest.raises(ValueError, match="beyond float32"):
            points.upsert([1], np.full((1, 512), 3e38))


def test_an_enum_is_the_id_that_it_stands_for(points):
    colour = enum.Enum("Colour", {"RED": "red"}, type=str)
    for id in (colour.RED, colour.RED, "red"):
        points.upsert([id], [GOOD])
    assert ids_in(points) == ["red"]
    points.delete({colour.RED})
    assert len(points) == 0


@pytest.mark.parametrize("bad", [{"ttl": "1h"}, {"ttl": True}, {"dim": "x"}, {"max_points": 0.5}])
def test_an_option_of_the_wrong_type_is_named(tmp_path, bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} is"):
        Collection.open(tmp_path, input_dim=3, **bad)


def test_points_are_read_by_id_and_in_order_of_id(points, monkeypatch):
    monkeypatch.setattr("jlstream.collection._POINTS_A_PAGE", 2)
    ids = ["b", 10, "a", -1, 2]
    points.upsert(ids, [[n, 0, 0.5] for n in range(5)], [{"n": 0}, None, {"n": 2}, {}, {"n": 4}])
    got = points.get([2, "missing", "10", "b", 2])
    assert [(one.id, one.vector.tolist(), one.payload) for one in got] == [
        (2, [4, 0, 0.5], {"n": 4}),
        (10, [1, 0, 0.5], None),
        ("b", [0, 0, 0.5], {"n": 0}),
        (2, [4, 0, 0.5], {"n": 4}),
    ]
    assert [id_ in points for id_ in ("a", np.int64(10), "10", 3, None, "")] == [1, 1, 1, 0, 0, 0]
    assert [point.id for point in points.scroll()] == [-1, 2, 10, "a", "b"]
    where = {"must": [{"key": "n", "range": {"gt": 0}}]}
    assert [point.id for point in points.scroll(where)] == [2, "a"]
    assert (points.count(), points.count(where)) == (5, 2)
    with pytest.raises(ValueError, match=r"filter\.n"):
        points.scroll({"n": 1})


def test_a_store_without_originals_gives_no_vectors(tmp_path):
    with Collection.open(tmp_path, input_dim=8, dim=4, keep_originals=False) as points:
        points.upsert(["a"], np.ones((1, 8)))
        assert points.get(["a"]) == list(points.scroll()) == [("a", None, None)]


def test_set_payload_merges_into_all_the_points_or_none(points):
    points.upsert([1, 2], np.eye(3)[:2], [{"a": 1, "b": {"c": 1}, "d": 1, "e": None}, None])
    with pytest.raises(ValueError, match="no point has the id 3"):
        points.set_payload([1, 3], {"a": 9})
    for bad in (None, [1], {"a": {1}}):
        with pytest.raises(ValueError, match="the payload is"):
            points.set_payload([1], bad)
    points.set_payload(["1", 2], {"b": {"x": np.int64(2)}, "d": None})
    assert [(hit.id, hit.payload) for hit in points.search([1, 0, 0])] == [
        (1, {"a": 1, "b": {"x": 2}, "e": None}),
        (2, {"b": {"x": 2}}),
    ]


@pytest.mark.parametrize("metric", ["cosine", "l2", "dot"])
def test_a_returned_score_passes_as_a_threshold(tmp_path, metric):
    vectors = np.random.default_rng(0).normal(size=(50, 8))
    with Collection.open(tmp_path, input_dim=8, metric=metric) as points:
        points.upsert(range(50), vectors)
        hits = points.search(vectors[0])
        assert points.search(vectors[0], score_threshold=hits[3].score) == hits[:4]
        assert points.search_many(vectors[:1], score_threshold=hits[3].score) == [hits[:4]]
        for count, hit in enumerate(hits, 1):
            assert points.search(vectors[0], score_threshold=np.float32(hit.score)) == hits[:count]
        with pytest.raises(ValueError, match="score_threshold is"):
            points.search(vectors[0], score_threshold=float("nan"))


def test_recall_is_known_at_once_also_to_a_reader(tmp_path):
    with Collection.open(tmp_path, input_dim=16) as points:
        assert points.recall() is None
        points.upsert(range(2000), np.random.default_rng(0).normal(size=(2000, 16)))
        with Collection.open(tmp_path, read_only=True) as reader:
            for recall in (points.recall(), reader.recall()):
                assert 0.7 < recall.low < recall.value <= recall.high <= 1
                assert recall.queries >= 20


def test_calling_the_class_names_open(tmp_path):
    with pytest.raises(TypeError, match=r"Collection\.open\(path"):
        Collection(tmp_path, input_dim=3)
