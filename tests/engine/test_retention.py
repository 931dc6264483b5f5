"""`max_points` and `ttl`."""

import time

import numpy as np

from jlstream import Collection
from jlstream.store import clock
from tests.support import churn
from tests.support.points import check_lists, clustered, index_of

VECTORS = clustered(500, 24)


def ids_in(points):
    return sorted(hit.id for hit in points.search(VECTORS[0], 100_000))


def test_max_points_keeps_the_latest_written_in_steady_disk_and_memory(tmp_path, monkeypatch):
    churn.shrink(monkeypatch.setattr)
    random, model, sizes = np.random.default_rng(0), {}, []
    with Collection.open(tmp_path, input_dim=24, max_points=3000) as points:
        for number in range(100):
            # Overwrites leave holes in old files, so that rows are moved as well as dropped.
            ids = (300 * number + random.choice(3000, 500, replace=False)).tolist()
            points.upsert(ids, VECTORS)
            for id in ids:
                model[id] = model.pop(id, None)
            model = dict(list(model.items())[-3000:])
            assert len(points) == len(model)
            with points._engine._batch_writer.lock:  # Files come and go in the background.
                sizes.append(sum(file.stat().st_size for file in tmp_path.glob("vectors/*")))
        points.settle()
        assert ids_in(points) == sorted(model)
        assert check_lists(index_of(points)) < 2 * 3000
    assert max(sizes) < 2.5 * 3000 * (4 * 24 + 8)


def test_a_batch_larger_than_the_window_leaves_its_end(tmp_path):
    with Collection.open(tmp_path, input_dim=24, max_points=3) as points:
        points.upsert(range(500), VECTORS)
        assert ids_in(points) == [497, 498, 499]
    with Collection.open(tmp_path) as points:  # The window holds only while it is given.
        points.upsert([1], VECTORS[:1])
        assert len(points) == 4
    with Collection.open(tmp_path, max_points=2) as points:
        assert ids_in(points) == [1, 499]


def test_ttl_counts_from_the_last_write_and_needs_no_write_to_act(tmp_path, monkeypatch):
    ahead = [0]
    for name in ("_system_time", "_elapsed"):
        true = getattr(clock, name)
        monkeypatch.setattr(clock, name, lambda true=true: true() + ahead[0] * 10**6)
    with Collection.open(tmp_path, input_dim=24, ttl=1000) as points:
        points.upsert(range(500), VECTORS)
        ahead[0] = 600
        points.upsert([7], VECTORS[:1])
        assert len(points) == 500
        ahead[0] = 1200
        deadline = time.monotonic() + 60
        while len(points) > 1 and time.monotonic() < deadline:
            time.sleep(0.02)
        assert ids_in(points) == [7]
    ahead[0] = 1800
    with Collection.open(tmp_path, ttl=1000) as points:
        assert len(points) == 0
        assert not list(tmp_path.glob("vectors/*"))


def test_a_jump_of_the_clock_neither_empties_the_store_nor_stops_expiry(tmp_path, monkeypatch):
    jump, passed, now_ns, elapsed = [0], [0], time.time_ns, clock._elapsed
    monkeypatch.setattr(time, "time_ns", lambda: now_ns() + (jump[0] + passed[0]) * 10**9)
    monkeypatch.setattr(clock, "_elapsed", lambda: elapsed() + passed[0] * 10**6)
    with Collection.open(tmp_path, input_dim=24, ttl=1000) as points:
        points.upsert([1], VECTORS[:1])
        jump[0], passed[0] = 10**8, 600
        points.settle()
    with Collection.open(tmp_path, ttl=1000) as points:
        points.upsert([2], VECTORS[:1])
        assert ids_in(points) == [1, 2]
    jump[0] = 0
    with Collection.open(tmp_path, ttl=1000) as points:
        for passed[0], left in ((900, [1, 2]), (1200, [2]), (1700, [])):
            points.settle()
            assert ids_in(points) == left
