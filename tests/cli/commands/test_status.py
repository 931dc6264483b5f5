"""`jlstream status` puts what an operator must act on in front of them."""

import numpy as np

from jlstream import Collection, Projection
from jlstream.engine import Engine
from jlstream.options import StoreOptions
from tests.support.cli import call, status

SEED = 5_871_203_964_113


def test_an_alarm_shows_with_its_cause_and_mend_but_not_the_seed(tmp_path):
    projection = Projection(input_dim=256, dim=128, seed=SEED)
    noise = np.random.default_rng(0).normal(size=(3000, 256)).astype(np.float32)
    unseen = noise - projection.adjoint(projection(noise)) / 2  # The map takes these to zero.
    with Collection.open(
        tmp_path / "s", input_dim=256, dim=128, metric="l2", seed=SEED
    ) as collection:
        collection.upsert(range(3000), unseen)
    shown, found = call("status", "--store", tmp_path / "s").stdout, status(tmp_path / "s")
    alarm = found["distortion"]["alarm"]
    assert all(words in shown for words in ("ALARM", alarm["cause"], alarm["mend"]))
    assert str(SEED) not in shown + str(found)


def test_a_gap_shows(tmp_path):
    Collection.open(tmp_path / "s", input_dim=2).close()
    with Engine.open(StoreOptions(tmp_path / "s")) as engine:
        engine.note("gaps", [{"topic": "t", "partition": 3, "start": 10, "end": 20, "time": 0}])
    assert "t[3] offsets 10 to 19 expired" in call("status", "--store", tmp_path / "s").stdout
