"""Searches against exact ones, on ordinary data and on data that is hard for sign codes."""

import sys

import numpy as np
import pytest

from jlstream import Collection
from jlstream.projection.validation import KINDS
from tests.support.needs import fashion_images
from tests.support.points import METRICS, clustered, fill, floor, index_of, recall, work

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


def rescored(points, queries):
    return work(points, queries)[1]


def moved(vectors, queries):
    """Add one vector to each, three times as long as a row, as another encoder might."""
    shift = np.random.default_rng(0).standard_normal(vectors.shape[1])
    length = 3 * np.linalg.norm(vectors, axis=1).mean()
    return np.float32(queries + length * shift / np.linalg.norm(shift))


def floor_at(k, queries, target):
    """Return the target less three standard errors, were a query's misses to come in pairs."""
    return target - 3 * np.sqrt(min(k, 2) * (1 - target) / (min(k, 10) * len(queries)))


@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_reaches_the_target_with_few_rescored(filled, metric):
    points = filled(VECTORS, metric, dim=48)
    assert index_of(points).list_count > 30
    assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)
    assert recall(points, VECTORS, QUERIES[:10], k=300) >= floor(QUERIES)
    assert rescored(points, QUERIES) < len(VECTORS) / 20


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_map_serves(filled, kind):
    points = filled(VECTORS[:3000], kind=kind, dim=48)
    assert recall(points, VECTORS[:3000], QUERIES) >= floor(QUERIES)


def test_real_images_and_a_lower_target_costs_less(filled):
    images, queries = fashion_images(10_000), fashion_images(40, "t10k")
    usual, lower = filled(images, dim=64), filled(images, dim=64, target_recall=0.8)
    assert recall(usual, images, queries) >= floor(queries)
    assert work(usual, queries)[0] < 0.6 * len(images)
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
def test_any_scale_and_offset(filled, metric, scale, offset):
    vectors, queries = (np.float32(part * scale + offset) for part in (VECTORS[:5000], QUERIES))
    points = filled(vectors, metric)
    assert recall(points, vectors, queries) >= floor(queries)
    assert rescored(points, queries) < 400


@pytest.mark.parametrize(("scale", "offset"), [(1e4, 0), (1e-4, 0), (1, 1e4)])
@pytest.mark.parametrize("at", [700, 6500])
def test_a_change_of_scale_mid_stream(filled, scale, offset, at):
    vectors = np.vstack([VECTORS[:at], VECTORS[at:] * scale + offset])
    queries = np.vstack([QUERIES[:30], QUERIES[30:] * scale + offset])
    points = filled(vectors)
    assert recall(points, vectors, queries) >= floor(queries)
    assert rescored(points, queries) < 1000


@pytest.mark.parametrize("case", ["l2", "cosine", "dot", "40 near copies"])
def test_moved_queries_reach_the_target_for_any_k(filled, case):
    random, vectors = np.random.default_rng(0), VECTORS[:8000]
    if case == "dot":
        vectors = np.float32(vectors * random.uniform(0.8, 1.2, (8000, 1)))
    elif case == "40 near copies":
        vectors = np.repeat(vectors[:200], 40, axis=0) + random.normal(0, 0.02, vectors.shape)
        vectors = random.permutation(np.float32(vectors))
    points = filled(vectors, case if case in METRICS else "l2")
    for k, count in ((1, 200), (10, 40), (100, 20)):
        queries = moved(vectors, clustered(count, seed=1))
        assert recall(points, vectors, queries, k=k) >= floor_at(k, queries, 0.99)


def test_sparse_rows_under_cosine(filled):
    random = np.random.default_rng(0)
    vectors = np.float32(random.random((6100, 300)) * (random.random((6100, 300)) < 0.02))
    queries, vectors = np.split(vectors[vectors.any(axis=1)], [100])
    assert recall(filled(vectors, "cosine"), vectors, queries) >= floor(queries)


def test_clusters_that_arrive_one_after_another(filled):
    """The first rows of each join far lists, and must be found again."""
    vectors = clustered(20_000)
    nearest = np.square(vectors[:, None, :16] - vectors[:60, :16]).sum(axis=2).argmin(axis=1)
    vectors, queries = vectors[nearest.argsort(kind="stable")], clustered(150, seed=1)
    assert recall(filled(vectors), vectors, queries) >= floor(queries)


def test_a_window_over_drifting_images_keeps_recall_at_every_step(filled):
    images = fashion_images(10_000)
    images = images[images.sum(axis=1).argsort()]
    stored, queries = np.delete(images, np.s_[::20], axis=0), images[::20]
    points = filled(stored[:1900], max_points=3000)
    for stop in range(3800, len(stored) + 1, 1900):
        points.upsert(range(stop - 1900, stop), stored[stop - 1900 : stop])
        recent = queries[: stop // 19][-30:]
        assert recall(points, stored, recent, among=range(stop - 3000, stop)) >= floor(recent)


def test_rows_far_off_the_scale_of_the_rest_are_still_found(filled):
    vectors = np.float32(np.vstack([VECTORS[:3000], VECTORS[:50] * 1e30, VECTORS[:50] * 1e-30]))
    queries = np.float32(np.vstack([QUERIES[:5], QUERIES[:5] * 1e30, QUERIES[:5] * 1e-30]))
    points = filled(vectors)
    assert len(index_of(points).uncoded) == 100
    assert recall(points, vectors, queries) >= floor(queries)


def test_thousands_of_identical_vectors_hide_nothing_and_cost_nothing(filled):
    vectors = np.vstack([VECTORS[:4000], np.repeat(QUERIES[:1], 6000, axis=0)])
    vectors = np.vstack([vectors, np.repeat(VECTORS[:100], 20, axis=0)])
    points = filled(vectors)
    assert recall(points, vectors, QUERIES) >= floor(QUERIES)
    assert recall(points, vectors, QUERIES[:1], k=7000) >= floor(QUERIES)
    assert rescored(points, QUERIES[:1]) < 300
    points.delete(range(4000, 5000))
    assert recall(points, vectors, QUERIES[:3], among=np.r_[:4000, 5000 : len(vectors)]) == 1


def test_nothing_but_one_vector(filled):
    vectors = np.ones((3000, 8), np.float32)
    assert recall(filled(vectors, "cosine"), vectors, vectors[:1]) == 1


@pytest.mark.parametrize("kept", [0.75, 0.1, 0.001])
def test_deleted_points_are_never_found_and_the_rest_are(filled, kept):
    points = filled(VECTORS)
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
