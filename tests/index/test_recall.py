"""Searches against exact ones, on ordinary data and on data that is hard for 4-bit codes."""

import sys

import numpy as np
import pytest

from jlstream import Collection
from jlstream.index import build
from jlstream.projection.validation import KINDS
from jlstream.store.rows import RowTable
from tests.support.needs import fashion_images
from tests.support.points import METRICS, clustered, fill, floor, index_of, recall

VECTORS, QUERIES = clustered(12_000), clustered(60, seed=1)


@pytest.fixture
def filled(tmp_path):
    opened = []

    def fill_new(vectors, metric="l2", payloads=None, **options):
        options = {"input_dim": vectors.shape[1], "metric": metric, "seed": 1, **options}
        opened.append(Collection.open(tmp_path / str(len(opened)), **options))
        fill(opened[-1], vectors, payloads)
        opened[-1].settle()
        return opened[-1]

    yield fill_new
    for points in opened:
        points.close()


@pytest.fixture
def rescored(monkeypatch):
    """Gives the mean number of rows that a search compares exactly."""

    def measure(points, queries):
        counts, costs = [], RowTable.costs
        points._engine._background.stop()  # The recall meter searches too.
        with monkeypatch.context() as patch:
            patch.setattr(
                RowTable, "costs", lambda *given: counts.append(len(given[1])) or costs(*given)
            )
            points.search_many(queries)
        return sum(counts) / len(queries)

    return measure


@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_reaches_the_target_with_few_rescored(filled, rescored, metric):
    points = filled(VECTORS, metric, dim=48)
    assert any(part.coded and part.coded.lists for part in index_of(points).parts)
    assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)
    assert recall(points, VECTORS, QUERIES[:10], k=300) >= floor(QUERIES)
    assert rescored(points, QUERIES) < len(VECTORS) / 20


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_map_serves(filled, kind):
    points = filled(VECTORS[:3000], kind=kind, dim=48)
    assert recall(points, VECTORS[:3000], QUERIES) >= floor(QUERIES)


def test_real_images_and_a_lower_target_costs_less(filled, rescored):
    images, queries = fashion_images(10_000), fashion_images(40, "t10k")
    usual, lower = filled(images, dim=64), filled(images, dim=64, target_recall=0.8)
    assert recall(usual, images, queries) >= floor(queries)
    assert recall(lower, images, queries) >= floor(queries, 0.8)
    assert rescored(lower, queries) < rescored(usual, queries)


def test_noise_that_no_map_can_shrink_still_reaches_the_target(filled):
    noise = np.random.default_rng(0).standard_normal((10_040, 64), np.float32)
    assert recall(filled(noise[40:], dim=16), noise[40:], noise[:40]) >= floor(noise[:40])


@pytest.mark.parametrize("width", [1, 2, 3, 17, 5000])
def test_short_and_long_vectors(filled, width):
    vectors, queries = clustered(1500, width), clustered(10, width, seed=1)
    assert recall(filled(vectors), vectors, queries) >= floor(queries)


@pytest.mark.parametrize(
    ("metric", "scale", "offset"),
    [("l2", 1, 1e4), ("cosine", 1, 1e3), ("l2", 3e37, 0), ("l2", 1e-38, 0), ("dot", 1e30, 0)],
)
def test_any_scale_and_offset(filled, rescored, metric, scale, offset):
    vectors, queries = (np.float32(part * scale + offset) for part in (VECTORS[:5000], QUERIES))
    points = filled(vectors, metric)
    assert recall(points, vectors, queries) >= floor(queries)
    assert rescored(points, queries) < 400


@pytest.mark.parametrize(("scale", "offset"), [(1e4, 0), (1e-4, 0), (1, 1e4)])
@pytest.mark.parametrize("at", [700, 6500])
def test_a_change_of_scale_mid_stream(filled, rescored, scale, offset, at):
    vectors = np.vstack([VECTORS[:at], VECTORS[at:] * scale + offset])
    queries = np.vstack([QUERIES[:30], QUERIES[30:] * scale + offset])
    points = filled(vectors)
    assert recall(points, vectors, queries) >= floor(queries)
    assert rescored(points, queries) < 1000


def test_queries_unlike_the_data(filled):
    queries = np.float32(np.random.default_rng(0).standard_normal((60, 96)) * 3)
    assert recall(filled(VECTORS, dim=48), VECTORS, queries) >= 0.9


def test_thousands_of_identical_vectors_hide_nothing_and_cost_nothing(filled, rescored):
    vectors = np.vstack([VECTORS[:4000], np.repeat(QUERIES[:1], 6000, axis=0)])
    vectors = np.vstack([vectors, np.repeat(VECTORS[:100], 20, axis=0)])
    points = filled(vectors)
    assert recall(points, vectors, QUERIES) >= floor(QUERIES)
    assert recall(points, vectors, QUERIES[:1], k=7000) >= floor(QUERIES)
    assert rescored(points, QUERIES[:1]) < 300
    points.delete(range(4000, 5000))  # Among them, the one whose code stands for the rest.
    assert recall(points, vectors, QUERIES[:3], among=np.r_[:4000, 5000 : len(vectors)]) == 1


def test_nothing_but_one_vector(filled):
    vectors = np.ones((3000, 8), np.float32)
    assert recall(filled(vectors, "cosine"), vectors, vectors[:1]) == 1


@pytest.mark.parametrize("kept", [0.75, 0.1, 0.001])
def test_deleted_points_are_never_found_and_the_rest_are(filled, kept):
    points = filled(VECTORS)
    points._engine._background.stop()  # Keeps the dead rows in their segment.
    live = np.random.default_rng(0).random(len(VECTORS)) < kept
    points.delete(np.flatnonzero(~live))
    assert recall(points, VECTORS, QUERIES, among=np.flatnonzero(live)) >= floor(QUERIES)


def test_filters_of_every_share_and_one_that_excludes_the_querys_side(filled):
    draws = np.random.default_rng(0).random(len(VECTORS))
    payloads = [{"draw": d, "x": float(x)} for d, x in zip(draws, VECTORS[:, 0], strict=True)]
    points = filled(VECTORS, payloads=payloads, indexed_fields=["draw"])
    cases = [("draw", draws, share) for share in (1, 0.5, 0.2, 0.05, 0.001, 0.0004)]
    for key, values, below in [*cases, ("x", VECTORS[:, 0], -0.5)]:
        where = {"must": [{"key": key, "range": {"lt": below}}]}
        found = recall(points, VECTORS, QUERIES, among=np.flatnonzero(values < below), where=where)
        assert found >= floor(QUERIES), where


def test_where_every_point_ties_there_are_still_k_hits(filled):
    assert len(filled(VECTORS[:3000], "dot").search(np.zeros(96))) == 10
    multiples = np.linspace(1, 2, 3000, dtype=np.float32)[:, None] * np.ones(8, np.float32)
    assert len(filled(multiples, "cosine").search(np.arange(8))) == 10
    assert len(filled(np.repeat(VECTORS[:500], 2, 0)).search(QUERIES[0], sys.maxsize)) == 1000


def test_rows_go_in_two_lists_where_that_shortens_a_long_scan(filled, monkeypatch, tmp_path):
    monkeypatch.setattr(build, "_LONG_SCAN_BYTES", 0)
    monkeypatch.setattr(build, "_WORTH_TWO_LISTS", 2)
    random = np.random.default_rng(0)
    spread = np.float32(random.standard_normal((9060, 20)) @ random.standard_normal((20, 64)))
    vectors, queries = spread[60:], spread[:60]
    points = filled(vectors, "cosine", [{"n": n} for n in range(9000)], indexed_fields=["n"])
    points.close()
    with Collection.open(tmp_path / "0") as points:  # From the cache.
        [part] = index_of(points).parts
        assert len(part.coded.lists.homes) == 2
        assert recall(points, vectors, queries) >= floor(queries)
        for below in (1000, 8000):
            where = {"must": [{"key": "n", "range": {"lt": below}}]}
            assert recall(points, vectors, queries, among=range(below), where=where) >= floor(
                queries
            )
