import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from jlstream import Projection, StoreError
from jlstream.monitor.monitor import RECENT_BYTES, SAMPLE_BYTES, SAMPLE_VECTORS
from jlstream.monitor.samples import ReservoirSample, StrideSampler, WindowSample
from tests.support.monitor import feed, monitor_of, normal

MAP = Projection(input_dim=8, dim=4, seed=1)


def numbered(rows):
    return rows, rows[:, None].astype(np.float32)


def test_the_sample_is_uniform_over_live_rows_through_deletes_and_uneven_batches():
    hits = np.zeros(3000)
    dead = np.arange(0, 1000, 2)
    for seed in range(300):
        sample = ReservoirSample(100, 1, np.random.default_rng(seed))
        for start, stop in (0, 30), (30, 31), (31, 1000):
            sample.observe(*numbered(np.arange(start, stop)))
        sample.forget(dead)
        for start in range(1000, 3000, 400):
            sample.observe(*numbered(np.arange(start, start + 400)))
        rows, vectors = sample.contents()
        assert len(rows) == 100
        np.testing.assert_array_equal(vectors[:, 0], rows)
        hits[rows] += 1
    assert not hits[dead].any()
    assert stats.chisquare(np.delete(hits, dead).reshape(25, -1).sum(axis=1)).pvalue > 1e-3


def test_a_refilled_sample_weighs_old_and_new_rows_alike():
    old = 0
    for seed in range(20):
        monitor = monitor_of(MAP, seed)
        assert monitor.wants(10_000) == SAMPLE_VECTORS
        monitor.refill(np.arange(SAMPLE_VECTORS), normal(SAMPLE_VECTORS, 8))
        assert monitor.wants(10_000) == 0
        feed(monitor, normal(30_000, 8), first=10_000)
        old += np.count_nonzero(monitor.sampled_rows() < 10_000)
    assert stats.binomtest(old, 20 * SAMPLE_VECTORS, 0.25).pvalue > 1e-3


def test_it_wants_rows_only_when_thinned_or_new_to_the_store():
    monitor = feed(monitor_of(MAP), normal(20_000, 8))
    assert monitor.wants(20_000) == 0
    assert monitor.wants(60_000) == SAMPLE_VECTORS
    monitor.forget(np.arange(19_900))
    assert monitor.wants(100) == 100
    assert monitor_of(MAP).wants(0) == 0


def test_an_emptied_store_is_sampled_afresh():
    monitor = feed(monitor_of(MAP), normal(50_000, 8))
    monitor.forget(np.arange(50_000)[::-1])
    assert monitor.report().pairs == monitor.report().recent.pairs == 0
    assert feed(monitor, normal(40, 8), first=50_000).report().sampled == 40


def test_a_stride_picks_one_record_of_each_stretch():
    random = np.random.default_rng(0)
    stride, seen, picked = StrideSampler(8, random), 0, []
    for count in [0, 1, 20_000, *random.integers(40, size=2000), 8]:
        picked.extend(seen + place for place in stride.pick(count))
        seen += count
    np.testing.assert_array_equal(np.array(picked[: seen // 8]) // 8, np.arange(seen // 8))
    assert len(set(np.array(picked) % 8)) == 8


@pytest.mark.parametrize("batch", [1, 48, 4800])
def test_the_window_holds_only_the_last_records(batch):
    window = WindowSample(10, 1, 160, np.random.default_rng(0))
    for start in range(0, 4800, batch):
        window.observe(*numbered(np.arange(start, start + batch)))
    rows, vectors = window.contents()
    assert sorted(rows // 16) == list(range(290, 300))
    np.testing.assert_array_equal(vectors[:, 0], rows)


def test_samples_are_copies_of_the_batch():
    batch = normal(600, 8)
    touched, untouched = feed(monitor_of(MAP), batch), feed(monitor_of(MAP), batch.copy())
    batch[:] = 0
    assert touched.report() == untouched.report()


def test_memory_is_bounded_in_bytes_at_the_largest_input_dim():
    projection = Projection(input_dim=1 << 20, dim=256, seed=1)
    batch = normal(10, 1 << 20)
    tracemalloc.start()
    try:
        monitor = monitor_of(projection)
        for first in range(0, 3000, 10):
            feed(monitor, batch, first)
        held, _ = tracemalloc.get_traced_memory()
        report = monitor.report()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < SAMPLE_BYTES + RECENT_BYTES + (5 << 20)
    assert peak < 200 << 20
    assert len(monitor.save()) < SAMPLE_BYTES + 1000
    assert report.pairs > 10


def test_a_saved_sample_comes_back_with_its_rate():
    monitor = feed(monitor_of(MAP), normal(20_000, 8))
    reopened = monitor_of(MAP, saved=monitor.save())
    assert reopened.save() == monitor.save()
    assert reopened.wants(20_000) == 0
    assert monitor_of(MAP, saved=monitor.save(vectors=False)).wants(20_000) == SAMPLE_VECTORS


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda saved: saved[:-3], "damaged"),
        (lambda saved: saved[5:], "damaged"),
        (lambda saved: b"", "damaged"),
        (lambda saved: saved.replace(b'"version":1', b'"version":2'), "Upgrade"),
    ],
)
def test_a_spoilt_sample_is_refused(spoil, problem):
    saved = feed(monitor_of(MAP), normal(20, 8)).save()
    with pytest.raises(StoreError, match=problem):
        monitor_of(MAP, saved=spoil(saved))


def test_reports_run_beside_writes_and_deletes():
    monitor, batch, done = monitor_of(MAP), normal(500, 8), threading.Event()

    def read():
        while not done.is_set():
            report = monitor.report()
            assert sum(report.counts) == report.pairs

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            for first in range(0, 50_000, 500):
                feed(monitor, batch, first).forget(np.arange(first - 2000, first - 1500))
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert monitor.sampled_rows().min() >= 48_000
    assert monitor.report().sampled > SAMPLE_VECTORS * 0.6
