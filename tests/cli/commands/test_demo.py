"""`jlstream demo`."""

import os
import pty
import re
import subprocess
from contextlib import contextmanager

import httpx
import pytest

from jlstream.text import byte_size
from tests.support.broker import wait_for
from tests.support.cli import call, status
from tests.support.small_demo import BLENDS, SMALL_DEMO, small_demo


@pytest.fixture(autouse=True)
def small():
    with small_demo():
        yield


def test_it_measures_the_store_that_it_made_and_replaces_nothing(tmp_path):
    (tmp_path / "jlstream-demo").mkdir()
    (mine := tmp_path / "jlstream-demo/queries.npy").write_text("mine")
    words = "demo", "remove a directory tree", "zzyzx", "--store", "my store"
    shown = call(*words, cwd=tmp_path).stdout
    stored = status(tmp_path / "my store")
    docstrings = len((tmp_path / "jlstream-demo/embeddings.jsonl").read_text().splitlines())
    assert stored["count"] == docstrings + BLENDS
    rows = re.findall(r"^\w+ +([\d,]+) +[\d,]+ +[\d.]+ +([\d.]+) +(\S+) to (\S+)$", shown, re.M)
    assert (len(rows), rows[-1][0]) == (10, f"{stored['count']:,}")
    assert all(
        float(recall) > 0.9 and float(low) < 1 < float(high) for _, recall, low, high in rows
    )
    assert f"{byte_size(stored['index_bytes'])} of index" in shown
    assert f"for {byte_size(4 * 768 * stored['count'])} of vectors" in shown
    assert float(re.search(r"([\d.]+)% of [\d,]+ pairs outside", shown)[1]) < 1
    assert "shutil.rmtree" in shown
    assert "No docstring has any of these words." in shown
    assert shown.endswith("jlstream serve --store 'my store'    # The dashboard\n")
    assert mine.read_text() == "mine"
    assert "holds a store already" in call(*words, expect=1, cwd=tmp_path).stderr


def test_it_runs_where_it_can_leave_nothing(tmp_path):
    (tmp_path / "jlstream-demo").write_text("a file")
    done = call("demo", cwd=tmp_path)
    assert "leaves no sample files" in done.stderr
    assert "jlstream ingest FILE" in done.stdout


@contextmanager
def in_a_terminal(folder):
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], theirs)
    with subprocess.Popen(["setsid", "--ctty", *SMALL_DEMO], cwd=folder, **streams) as demo:
        os.close(theirs)
        with os.fdopen(ours, "r+b", buffering=0) as terminal:
            try:
                yield demo, terminal
            finally:
                demo.kill()


def first_match(pattern, terminal):
    return next(found for line in terminal if (found := re.search(pattern, line.decode())))


def test_in_a_terminal_it_streams_on_behind_the_dashboard_until_enter(tmp_path):
    with in_a_terminal(tmp_path) as (demo, terminal):
        url = first_match(r"(http://127\.0\.0\.1:\d+)/dashboard", terminal)[1]
        with httpx.Client(base_url=url, trust_env=False) as http:

            def metric(name):
                return float(re.search(rf"\njlstream_{name} (\S+)", http.get("/metrics").text)[1])

            assert http.get("/dashboard").status_code == 200
            before = metric("records_total")
            wait_for(lambda: metric("records_total") > before and metric("query_seconds_count"))
        terminal.write(b"\n")
        assert demo.wait(60) == 0
    left = {path.name for path in (tmp_path / "jlstream-demo").iterdir()}
    assert left == {"embeddings.jsonl", "queries.npy"}


def test_it_does_not_swallow_a_command_that_was_typed_ahead(tmp_path):
    with in_a_terminal(tmp_path) as (demo, terminal):
        terminal.write(b"source .venv-demo/bin/activate\n")
        first_match("# The dashboard", terminal)
        assert demo.wait(60) == 0
        with pytest.raises(OSError):  # The terminal closes with nothing more said.
            terminal.readline()
