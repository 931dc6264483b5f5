"""What the background threads do beside readers."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from jlstream import Collection
from jlstream.batch import Batch
from jlstream.engine import upkeep
from jlstream.index.parts import Part, Segment
from jlstream.index.scan import Scan
from jlstream.monitor import recall as meter
from tests.support import churn
from tests.support.broker import wait_for
from tests.support.points import fill, recall


def test_searches_work_harder_when_live_recall_falls_short(tmp_path, monkeypatch):
    monkeypatch.setattr(meter, "_TIME_SHARE", 1.0)
    monkeypatch.setattr(Scan, "widen", lambda *_: False)
    noise = np.random.default_rng(0).standard_normal((3030, 64), np.float32)
    vectors, queries = noise[30:], noise[:30]
    with Collection.open(tmp_path, input_dim=64, dim=16, metric="l2", seed=0) as points:
        fill(points, vectors)
        points.settle()

        def miscalibrated(index):
            parts = [
                Part(part.rows, part.live, part.coded and replace(part.coded, candidates=60))
                for segment in index.segments
                for part in segment.parts
            ]
            return replace(index, segments=(Segment(tuple(parts)),))

        points._engine._views.swap(miscalibrated)
        wait_for(lambda: points._engine._reader.effort > 10)
        points._engine._background.stop()
        raised = recall(points, vectors, queries)
        points._engine._reader.effort = 1.0
        assert raised > recall(points, vectors, queries) + 0.2


def test_a_follower_that_falls_far_behind_during_a_seal_goes_on(tmp_path, monkeypatch):
    """Sealing reads the indexed fields, and that read finds a long new tail."""
    churn.shrink(monkeypatch.setattr)
    monkeypatch.setattr(upkeep, "_SEALS_AT_ONCE", 1)
    vectors = np.random.default_rng(0).standard_normal((3000, churn.WIDTH), np.float32)
    with churn.open_store(tmp_path) as engine, churn.open_store(tmp_path, read_only=True) as reader:
        engine.write(Batch(range(3000), vectors))
        with ThreadPoolExecutor() as pool, reader._upkeep._sealing:
            assert pool.submit(len, reader).result(60) == 3000
        reader.settle()
        assert reader.search(vectors[7], 1)[0].id == 7
