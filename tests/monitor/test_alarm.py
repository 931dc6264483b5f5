import logging

import numpy as np
import pytest

from jlstream import Projection
from tests.support.monitor import KINDS, Clock, feed, kernel_twins, monitor_of, normal, row_space
from tests.support.needs import data_file, fashion_images

MAP = Projection(input_dim=96, dim=32, seed=987654321)


def alarms(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.ERROR]


@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("input_dim", "dim"), [(16, 8), (200, 64)])
def test_a_turn_to_the_kernel_is_logged_by_ingest_alone(kind, input_dim, dim, unit, caplog):
    projection = Projection(kind, input_dim=input_dim, dim=dim, seed=3)
    monitor = feed(monitor_of(projection, unit=unit), normal(20_000, input_dim))
    assert not alarms(caplog)
    feed(monitor, kernel_twins(projection, 6000), first=20_000)
    (message,) = alarms(caplog)
    assert "kernel" in message
    assert "jlstream reindex" in message


@pytest.mark.parametrize("batch", [1, 7, 256, 2000])
def test_it_fires_within_6000_records_whatever_the_batch(batch, caplog):
    monitor = feed(monitor_of(MAP, batch), normal(100_000, 96))
    feed(monitor, kernel_twins(MAP, 6000), first=100_000, batch=batch)
    assert len(alarms(caplog)) == 1


def test_a_burst_in_the_middle_of_one_batch_is_seen():
    stream = normal(200_000, 96)
    stream[90_000:92_000] = kernel_twins(MAP, 2000)
    alarm = feed(monitor_of(MAP), stream, batch=len(stream)).report().alarm
    assert "successive pairs" in alarm.finding


def test_a_check_judges_the_picks_that_still_wait():
    monitor = feed(monitor_of(MAP), kernel_twins(MAP, 3000))
    assert "successive pairs" in monitor.report().alarm.finding


def test_a_store_of_a_few_twins_is_judged_at_its_first_report():
    assert feed(monitor_of(MAP), kernel_twins(MAP, 5)).report().alarm


def test_near_pairs_expose_twins_that_random_pairs_hide():
    centres = 10 * normal(400, 96, seed=5)
    stream = centres[np.arange(4000) % 400] + kernel_twins(MAP, 4000)
    report = feed(monitor_of(MAP), stream).report()
    assert report.quantiles["0.01"] > report.band[0]
    assert "near pairs" in report.alarm.finding


def test_stretching_has_its_own_cause():
    projection = Projection(input_dim=512, dim=128, seed=1)
    stream = normal(3000, 128) @ row_space(projection).T
    assert "stretches" in feed(monitor_of(projection), stream).report().alarm.cause


def test_check_judges_when_due_and_logs_once(caplog):
    clock = Clock()
    monitor = feed(monitor_of(MAP, clock=clock), kernel_twins(MAP, 100))
    monitor.check()
    assert not alarms(caplog)
    for turn in range(1, 4):
        clock.now += 1
        feed(monitor, kernel_twins(MAP, 100), first=100 * turn).check()
    assert len(alarms(caplog)) == 1


def test_the_alarm_shows_without_a_fresh_report_and_hides_the_seed(caplog):
    monitor = feed(monitor_of(MAP), normal(1000, 96))
    assert monitor.report().alarm is None
    report = feed(monitor, kernel_twins(MAP, 6000), first=1000).report(fresh=False)
    assert report.alarm
    assert str(MAP.seed) not in f"{report.as_dict()} {caplog.text} {monitor.save(vectors=False)}"


def test_the_alarm_stands_until_its_vectors_are_gone_even_if_they_move():
    monitor = feed(monitor_of(MAP), kernel_twins(MAP, 3000))
    assert feed(monitor, normal(100_000, 96), first=3000).report().alarm
    monitor.move(np.arange(3000), np.arange(3000) + 500_000)
    monitor.forget(np.arange(3000))
    assert monitor.report().alarm
    monitor.forget(np.arange(3000) + 500_000)
    assert feed(monitor, normal(3000, 96, seed=2), first=600_000).report().alarm is None


def test_the_alarm_survives_a_restart_but_not_a_new_map():
    saved = feed(monitor_of(MAP), kernel_twins(MAP, 6000)).save(vectors=False)
    reopened = monitor_of(MAP, saved=saved)
    assert reopened.report().alarm
    reopened.forget(reopened.sampled_rows())
    assert reopened.report().alarm is None
    assert monitor_of(Projection(input_dim=96, dim=32, seed=1), saved=saved).report().alarm is None


def faces():
    return np.load(data_file("orl_faces.npz"))["images"].reshape(400, -1)


def wheat():
    return np.loadtxt(data_file("wheat_seeds.csv"), delimiter=",", skiprows=1)[:, :7]


def hot(count, width, ones, among):
    vectors = np.zeros((count, width), np.float32)
    places = np.random.default_rng(0).integers(among, size=(count, ones))
    vectors[np.arange(count)[:, None], places] = 1
    return vectors


INNOCENT = {
    "faces": (faces, 100),
    "wheat": (wheat, 3),
    "fashion": (lambda: fashion_images(10_000), 392),
    "one vector": (lambda: np.tile(normal(1, 96), (10_000, 1)), 32),
    "duplicates": (lambda: normal(3, 96)[np.arange(10_000) % 3], 32),
    "multiples": (lambda: np.linspace(1, 9, 10_000)[:, None] * normal(1, 96), 32),
    "rank 2": (lambda: normal(10_000, 2) @ normal(2, 96, seed=1), 32),
    "no reduction": (lambda: normal(5000, 96), 96),
    "far away": (lambda: normal(5000, 96) + 1e7, 32),
    "far away, no reduction": (lambda: normal(5000, 96) + 1e7, 96),
    "huge": (lambda: np.tanh(normal(2000, 96)) * 3e38, 96),
    "tiny": (lambda: normal(2000, 96) * 1e-42, 96),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", INNOCENT)
def test_innocent_streams_are_silent_over_20_seeds(name):
    make, dim = INNOCENT[name]
    stream = make().astype(np.float32)
    for seed in range(20):
        projection = Projection(input_dim=stream.shape[1], dim=dim, seed=seed)
        monitor = monitor_of(projection, seed, unit=seed % 2 == 1)
        assert feed(monitor, stream).report().alarm is None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("input_dim", "dim"), [(8, 4), (32, 4), (64, 16), (256, 64)])
def test_every_kind_is_silent_on_sparse_data(kind, input_dim, dim):
    streams = [hot(100, input_dim, *shape) for shape in [(1, input_dim), (2, 4), (5, input_dim)]]
    for seed in range(20):
        projection = Projection(kind, input_dim=input_dim, dim=dim, seed=seed)
        monitor = monitor_of(projection, seed, unit=seed % 2 == 1)
        assert feed(monitor, streams[seed % 3]).report().alarm is None


def test_under_cosine_twins_of_any_length_are_seen_by_ingest_alone(caplog):
    lengths = np.random.default_rng(0).uniform(0.1, 10, (6000, 1))
    feed(monitor_of(MAP, unit=True), kernel_twins(MAP, 6000) * lengths)
    assert len(alarms(caplog)) == 1
