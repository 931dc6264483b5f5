"""The monitor as a store's user meets it: in the log, in `status`, and across restarts."""

import logging

import pytest

from jlstream import Collection, Projection
from jlstream.cli import main
from jlstream.engine import Engine
from jlstream.options import MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.store import read_status
from tests.support.broker import wait_for
from tests.support.monitor import kernel_twins, normal

MAP = {"input_dim": 96, "dim": 48, "seed": 5}


def pour(points, vectors, first=0):
    for start in range(0, len(vectors), 1000):
        block = vectors[start : start + 1000]
        points.upsert(list(range(first + start, first + start + len(block))), block)


def logged(caplog, level):
    return [record.getMessage() for record in caplog.records if record.levelno == level]


@pytest.mark.parametrize("keep_originals", [True, False])
def test_an_alarm_is_logged_shown_and_kept_until_its_points_are_deleted(
    tmp_path, caplog, keep_originals
):
    with Collection.open(tmp_path, metric="l2", keep_originals=keep_originals, **MAP) as points:
        pour(points, normal(10_000, 96))
        assert points.distortion().alarm is None
        pour(points, kernel_twins(Projection(**MAP), 6000), first=10_000)
        [line] = logged(caplog, logging.ERROR)
        alarm = wait_for(lambda: (read_status(tmp_path)["distortion"] or {}).get("alarm"))
    assert alarm["cause"] in line
    assert alarm["mend"] in line
    with Collection.open(tmp_path) as points:
        assert points.distortion().alarm.finding == alarm["finding"]
        points.delete(list(range(10_000, 16_000)))
        assert points.distortion().alarm is None
    assert read_status(tmp_path)["distortion"]["alarm"] is None


@pytest.mark.parametrize(("dim", "warnings"), [(48, 1), (96, 0)])
def test_a_promise_that_cannot_be_kept_is_told_at_the_start(tmp_path, caplog, dim, warnings):
    projection, promise = ProjectionOptions(input_dim=96, dim=dim), MonitorOptions(0.2, 0.01)
    Engine.open(StoreOptions(tmp_path), projection, monitor=promise).close()
    lines = logged(caplog, logging.WARNING)
    assert len(lines) == warnings
    for line in lines:
        assert "eps 0.2 with delta 0.01 cannot be met at dim 48" in line
        assert read_status(tmp_path)["distortion"]["warning"] == line


def test_live_recall_reaches_status_with_its_interval_before_any_query(tmp_path, capsys):
    with Collection.open(tmp_path, input_dim=96, seed=5, metric="l2") as points:
        pour(points, normal(10_000, 96))
        recall = wait_for(lambda: read_status(tmp_path)["recall"])
    assert recall["low"] < recall["value"] <= recall["high"]
    assert recall["value"] >= 0.7, recall
    assert main(["status", "--store", str(tmp_path)]) == 0
    assert "of the top 10 (95%: " in capsys.readouterr().out


def test_the_samples_describe_a_reopened_store(tmp_path):
    with Collection.open(tmp_path, metric="l2", **MAP) as points:
        pour(points, normal(2000, 96))
    with Collection.open(tmp_path) as points:
        distortion = points.distortion()
    assert distortion.pairs == 1024
    assert distortion.near.pairs >= 64  # Two of the 128 points may choose each other.
    # Six standard errors of a share near 0.16 among 1,024 pairs.
    assert distortion.outside == pytest.approx(distortion.expected_outside, abs=0.07)
