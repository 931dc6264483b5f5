"""Opening from the cache, which may be behind the store, or ahead of it."""

import shutil

import numpy as np
import pytest

from jlstream import Collection
from jlstream.index.growth import ListWriter
from tests.support.points import check_lists, clustered, fill, floor, index_of, recall

VECTORS, QUERIES = clustered(6000), clustered(20, seed=1)


@pytest.fixture
def store(tmp_path):
    with Collection.open(tmp_path / "s", input_dim=96, metric="l2", seed=1) as points:
        fill(points, VECTORS[:5000])
    return tmp_path / "s"


@pytest.mark.parametrize("read_only", [False, True])
def test_a_small_change_is_not_saved_and_is_all_that_opening_indexes(store, monkeypatch, read_only):
    [cached] = store.glob("index/*")
    before, added, add = cached.stat(), [], ListWriter.add
    with Collection.open(store) as points:
        points.upsert(range(5000, 5050), VECTORS[5000:5050])
        points.delete(range(50))
        points.settle()
    assert cached.stat().st_mtime_ns == before.st_mtime_ns
    monkeypatch.setattr(ListWriter, "add", lambda *given: (added.extend(given[1]), add(*given)))
    with Collection.open(store, read_only=read_only) as points:
        assert added == list(range(5000, 5050))
        check_lists(index_of(points))
        assert recall(points, VECTORS, QUERIES, among=range(50, 5050)) >= floor(QUERIES)


def test_a_cache_from_after_the_store_that_was_put_back_is_not_used(store, tmp_path):
    shutil.copytree(store, older := tmp_path / "older")
    with Collection.open(store) as points:
        points.upsert(range(5000, 6000), -VECTORS[5000:])
    shutil.copytree(store / "index", older / "index", dirs_exist_ok=True)
    with Collection.open(older) as points:
        assert not list(older.glob("index/*"))
        points.upsert(range(5000, 6000), VECTORS[5000:])
        assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)


def test_nor_is_one_from_a_copy_that_went_another_way(store, tmp_path):
    shutil.copytree(store, other := tmp_path / "other")
    for path, sign in ((store, -1), (other, 1)):
        with Collection.open(path) as points:
            points.upsert(range(5000, 6000), sign * VECTORS[5000:])
    shutil.copytree(store / "index", other / "index", dirs_exist_ok=True)
    with Collection.open(other) as points:
        assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)


def test_rows_that_cannot_be_coded_and_floods_come_back(store):
    vectors = np.vstack([VECTORS[:5000], np.float32(VECTORS[:5] * 1e30), np.ones((900, 96), "f")])
    with Collection.open(store) as points:
        points.upsert(range(5000, 5905), vectors[5000:])
        before = points.search_many(vectors[4995:5010])
    with Collection.open(store) as points:
        assert points.search_many(vectors[4995:5010]) == before
