"""Ctrl-C at any line, forks, lost logs and clocks that step back."""

import multiprocessing
import shutil
import sys
import time

import numpy as np
import pytest

from jlstream import Collection, StoreError
from jlstream.batch import Batch
from tests.support import churn

WRITE_PATH = ("store/writer.py", "store/transaction.py", "vector_files.py", "batch_writer.py")


def interrupted(write, line):
    """Raise KeyboardInterrupt at the `line`-th line of the write's path. Return whether it came."""
    left = iter(range(line, -(10**9), -1))

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(WRITE_PATH):
            return None
        # Leaving a `with` counts as its line, but a real signal cannot skip the exit.
        if event == "line" and frame.f_lineno not in seen and next(left) == 0:
            raise KeyboardInterrupt
        seen.add(frame.f_lineno)
        return trace

    seen, before = set(), sys.gettrace()
    sys.settrace(trace)
    try:
        write()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_an_interrupted_write_is_whole_or_absent_and_the_next_one_works(tmp_path):
    model, line, came = {}, 0, True
    with churn.open_store(tmp_path) as engine:
        while came:
            vectors = np.full((3, churn.WIDTH), line, np.float32) + np.eye(
                3, churn.WIDTH, dtype="f"
            )
            batch = Batch([line, line + 1, "a"], vectors, [b"{}"] * 3, positions={"at": line})
            came = interrupted(lambda batch=batch: engine.write(batch), line)
            if engine.positions.get("at") == line:
                churn.apply(model, batch)
            engine.write(after := Batch(["b"], -vectors[:1], [b"{}"]))
            churn.apply(model, after)
            churn.check(engine, model)
            line += 1
    assert line > 50
    with churn.open_store(tmp_path) as engine:
        churn.check(engine, model)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_is_refused_and_does_not_keep_the_lock(tmp_path):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def child():
        try:
            points.upsert([1], [[1, 2]])
        except StoreError as error:
            theirs.send(str(error))
        theirs.poll(60)

    with Collection.open(tmp_path, input_dim=2) as points:
        process = context.Process(target=child)
        process.start()
        assert ours.poll(60)
        assert "before a fork" in ours.recv()
    with Collection.open(tmp_path) as again:
        assert len(again) == 0
    ours.send("done")
    process.join()


def test_commits_lost_with_the_log_are_reported_and_their_vectors_kept(tmp_path):
    with Collection.open(tmp_path / "s", input_dim=2) as points:
        points.upsert([1], [[1, 2]])
        points.upsert([2], [[3, 4]])
        shutil.copytree(tmp_path / "s", tmp_path / "c", ignore=shutil.ignore_patterns("*.sqlite-*"))
    with pytest.raises(StoreError, match="lost its last 2 commits"):
        Collection.open(tmp_path / "c")
    assert list(tmp_path.glob("c/vectors/*"))
    (tmp_path / "c/writer.lock").unlink()
    with Collection.open(tmp_path / "c") as points:
        assert len(points) == 0


def test_the_window_keeps_the_order_of_writes_when_the_clock_steps_back(tmp_path, monkeypatch):
    with Collection.open(tmp_path, input_dim=2) as points:
        points.upsert(["old"], [[1, 2]])
    monkeypatch.setattr(time, "time_ns", lambda: 10**18)
    with Collection.open(tmp_path, max_points=1) as points:
        points.upsert(["new"], [[1, 2]])
        assert [hit.id for hit in points.search([1, 2])] == ["new"]
