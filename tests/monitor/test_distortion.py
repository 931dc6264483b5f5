import json
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from jlstream import Projection
from jlstream.monitor.pairs import near_pairs, random_pairs
from tests.support.monitor import Clock, feed, monitor_of, normal, row_space

MAP = Projection(input_dim=128, dim=48, seed=1)


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("offset", [0, 100])
def test_the_figures_match_those_of_all_pairs(unit, offset):
    vectors = normal(9, 128) * np.arange(1, 10, dtype=np.float32)[:, None] + offset
    report = feed(monitor_of(MAP, unit=unit), vectors).report()
    points = vectors.astype(np.float64)
    if unit:
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    ratios = (pdist(points @ MAP(np.eye(128))) / pdist(points)) ** 2
    assert report.pairs == 36
    assert report.outside == np.mean(abs(ratios - 1) > 0.2)
    for level, value in report.quantiles.items():
        assert value == pytest.approx(np.quantile(ratios, float(level)), rel=1e-4)
    inner = report.edges[1:-1]
    assert report.counts == np.histogram(ratios, [-np.inf, *inner, np.inf])[0].tolist()


@pytest.mark.parametrize("kind", ["hadamard", "gaussian"])
def test_random_and_near_pairs_follow_the_law(kind):
    stream = normal(10_000, 128)
    reports = [
        feed(monitor_of(Projection(kind, input_dim=128, dim=48, seed=seed), seed), stream).report()
        for seed in range(20)
    ]
    for group in reports, [one.near for one in reports], [one.recent for one in reports]:
        counts = np.sum([one.counts for one in group], axis=0)
        gap = np.abs(np.cumsum(counts / counts.sum() - reports[0].predicted)).max()
        assert gap < 3 / np.sqrt(counts.sum())  # Half as much again as for independent pairs.
    outside = np.mean([one.outside for one in reports])
    assert outside == pytest.approx(reports[0].expected_outside, abs=0.02)


def test_the_recent_window_shows_a_change_that_history_dilutes():
    basis, late = row_space(MAP), normal(9000, 128, seed=1)
    stream = np.concatenate([normal(100_000, 128), late + 0.5 * late @ basis @ basis.T])
    report = feed(monitor_of(MAP), stream).report()
    assert report.quantiles["0.5"] < 1.1
    assert report.recent.quantiles["0.5"] > 1.4


def test_random_pairs_cover_every_pair_once():
    pairs = random_pairs(60, 10_000, np.random.default_rng(0))
    assert sorted(map(tuple, pairs)) == list(combinations(range(60), 2))


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e6), (1e30, 0), (1e-30, 0)])
def test_near_pairs_are_nearest_neighbours_but_not_duplicates(scale, offset):
    distinct = normal(50, 16) * scale + offset
    pairs = near_pairs(np.tile(distinct, (3, 1)), 50, np.random.default_rng(0)) % 50
    distances = cdist(distinct, distinct) + np.diag(np.full(50, np.inf))
    expected = {tuple(sorted(pair)) for pair in enumerate(distances.argmin(axis=1))}
    assert set(map(tuple, pairs)) == expected


@pytest.mark.parametrize("count", [0, 1, 300])
def test_without_distinct_vectors_there_are_no_ratios_and_the_json_is_valid(count):
    report = feed(monitor_of(MAP), np.ones((count, 128))).report()
    shown = json.loads(json.dumps(report.as_dict(), allow_nan=False))
    assert (shown["pairs"], shown["outside"], shown["quantiles"]) == (0, None, {})
    assert sum(shown["predicted"]) == pytest.approx(1)


def test_a_rotation_fills_the_one_bin_that_its_law_predicts():
    report = feed(monitor_of(Projection(input_dim=100, seed=1)), normal(500, 100)).report()
    assert report.counts == [report.pairs * share for share in report.predicted]
    assert report.outside == report.expected_outside == 0


def test_a_report_that_need_not_be_fresh_waits_for_the_next_check():
    clock = Clock()
    monitor = feed(monitor_of(MAP, clock=clock), normal(10, 128))
    assert monitor.report(fresh=False).sampled == 10
    feed(monitor, normal(10, 128, seed=1), first=10).check()
    assert monitor.report(fresh=False).sampled == 10
    clock.now += 1
    monitor.check()
    assert monitor.report(fresh=False).sampled == 20


@pytest.mark.parametrize(("kind", "needed"), [("gaussian", 334), ("hadamard", 231)])
def test_the_warning_starts_just_below_the_planned_dim(kind, needed):
    def warning(dim, **promise):
        return monitor_of(Projection(kind, input_dim=768, dim=dim, seed=1), **promise).warning

    assert warning(needed) is None
    assert f"Use dim {needed} or more, or set monitor.eps to 0.21." in warning(needed - 1)
    assert warning(needed - 1, eps=0.21) is None


def test_the_warning_says_when_no_reduction_will_do():
    warning = monitor_of(Projection("gaussian", input_dim=20, dim=2, seed=1)).warning
    assert warning.endswith("Use hadamard at dim 20, since no reduction will do.")


def test_a_bad_promise_is_quoted():
    with pytest.raises(ValueError, match=r"monitor\.eps is 1\.5"):
        monitor_of(MAP, eps=1.5)
