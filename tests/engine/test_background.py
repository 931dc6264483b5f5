"""What the background threads do beside readers."""

import numpy as np
import pytest

from jlstream import Collection
from jlstream.batch import Batch
from jlstream.engine import point_reader, snapshots
from jlstream.index import effort
from jlstream.monitor import recall as meter
from tests.support import churn
from tests.support.broker import wait_for
from tests.support.points import clustered, fill, recall


def test_searches_work_harder_when_live_recall_falls_short(tmp_path, monkeypatch):
    monkeypatch.setattr(meter, "_TIME_SHARE", 1.0)
    monkeypatch.setattr(  # As if the estimates were far worse than they claim.
        "jlstream.index.index.effort_for",
        lambda k, misses, metric: effort.effort_for(k, misses, metric)._replace(
            z=np.log10(0.01 / misses)
        ),
    )
    noise = np.random.default_rng(0).standard_normal((3030, 64), np.float32)
    vectors, queries = noise[30:], noise[:30]
    with Collection.open(tmp_path, input_dim=64, dim=16, metric="l2", seed=0) as points:
        fill(points, vectors)
        wait_for(lambda: points._engine._reader.misses < 0.0005)
        points._engine._background.stop()
        raised = recall(points, vectors, queries)
        points._engine._reader.misses = 0.01
        assert raised > recall(points, vectors, queries) + 0.2


def test_the_status_shows_the_users_k_and_the_bands_where_dim_is_input_dim(tmp_path):
    with Collection.open(tmp_path, input_dim=96, seed=0) as points:
        assert points.projection.dim == 96
        fill(points, clustered(3000))
        queries, status = iter(clustered(100_000, seed=1)), points._engine.status

        def measured():
            points.search(next(queries), 1)
            return (status()["bands"] or {"rows": 0})["rows"] > 1000 and status()["recall"][
                "k"
            ] == 1

        wait_for(measured)
        assert status()["bands"]["expected_outside"] == 0.01
        assert status()["bands"]["outside"] == pytest.approx(0.01, abs=0.03)
        assert status()["segments"] > 5


def test_a_follower_catches_up_with_no_search_once_it_is_far_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "_FOLLOWED_ROWS", 1000)
    vectors = np.random.default_rng(0).standard_normal((3000, churn.WIDTH), np.float32)
    with churn.open_store(tmp_path) as engine, churn.open_store(tmp_path, read_only=True) as reader:
        engine.write(Batch(range(3000), vectors))
        wait_for(lambda: reader._snapshots.latest.index.live.count == 3000)
        assert reader.search(vectors[7], 1)[0].id == 7


def test_a_hit_that_is_deleted_before_it_is_looked_up_gives_way(tmp_path, monkeypatch):
    vectors, look_up = clustered(1000), point_reader._look_up
    with Collection.open(tmp_path, input_dim=96) as points:
        fill(points, vectors)
        others = points.search(vectors[7], 4)[1:]
        monkeypatch.setattr(
            point_reader, "_look_up", lambda *given: points.delete([7]) or look_up(*given)
        )
        assert points.search(vectors[7], 3) == others
