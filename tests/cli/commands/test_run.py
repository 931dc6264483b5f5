"""`jlstream run` and `init` on files, standard input and HTTP."""

import json
import shlex
import signal
import socket
import subprocess

import pytest

from jlstream import Collection
from jlstream.config import load_config
from tests.support.broker import wait_for
from tests.support.cli import call, running, status, write_config, write_lines
from tests.support.command import JLSTREAM

POINTS = "/collections/embeddings/points"
POINT = {"points": [{"id": 1, "vector": [1, 2]}]}


def test_init_then_check_then_run(tmp_path):
    name, flags = "my ${vectors}, #1.csv", ["--id-field", "no", "--label-columns", "a b"]
    (tmp_path / name).write_text("no,x,y,a b\n7,1,2,5\n8,3,4,6\n")
    call("init", name, *flags, "--metric", "l2", cwd=tmp_path)
    config = load_config(tmp_path / "jlstream.yaml")
    assert (str(config.source.paths[0]), config.source.label_columns) == (name, ("a b",))
    assert (config.projection.input_dim, config.index.metric) == (2, "l2")
    assert "exists already" in call("init", name, expect=1, cwd=tmp_path).stderr

    path = tmp_path / "jlstream.yaml"
    path.write_text(path.read_text().replace("6333", "0"))
    assert "2 good of the first 2" in call("run", path, "--check", cwd=tmp_path).stdout
    assert not (tmp_path / "data").exists()
    log = call("run", path, "--until-idle", cwd=tmp_path).stderr
    assert f"Caught up: read {name} to the end." in log
    assert status(tmp_path / "data")["count"] == 2
    assert (
        "./data holds a store already" in call("init", name, *flags, "-o", "-", cwd=tmp_path).stderr
    )

    path.write_text(path.read_text().replace("metric: l2", "metric: dot"))
    line = path.read_text().split("metric: dot")[0].count("\n") + 1
    refused = call("run", path, "--check", expect=1, cwd=tmp_path)
    assert f"jlstream.yaml:{line}: index.metric" in refused.stderr


def test_check_fails_on_records_that_do_not_fit(tmp_path):
    source = {"kind": "file", "paths": [write_lines(tmp_path / "v.jsonl", [{"vector": [1, 2]}])]}
    sections = {"projection": {"input_dim": 3}, "store": {"path": tmp_path / "s"}}
    done = call("run", write_config(tmp_path, source=source, **sections), "--check", expect=1)
    assert "2 values, expected 3" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_without_a_source_it_takes_writes_until_a_signal(tmp_path, number):
    store = tmp_path / "s"
    config = write_config(
        tmp_path, projection={"input_dim": 2}, store={"path": store}, server={"port": 0}
    )
    with running(tmp_path, "run", config) as run, run.client() as http:
        assert http.put(POINTS, json=POINT).status_code == 200
        assert str(store) in call("run", config, expect=1).stderr  # One writer a store.
        assert run.stop(number) == 0
    found = status(store)
    assert (found["count"], found["running"]) == (1, False)


def test_it_serves_a_pipe_from_its_first_record_and_after_its_last(tmp_path):
    config = write_config(
        tmp_path, source={"kind": "stdin"}, store={"path": tmp_path / "s"}, server={"port": 0}
    )
    with running(tmp_path, "run", config, "--log-format", "json") as run, run.client() as http:
        assert http.post(f"{POINTS}/count", json={}).status_code == 503
        run.feed({"id": "a", "vector": [1, 2]})
        wait_for(lambda: http.post(f"{POINTS}/count", json={}).json().get("result") == {"count": 1})
        run.process.stdin.close()
        run.logged("Stored 1 record")
        hits = http.post(f"{POINTS}/query", json={"query": [1, 2]}).json()["result"]["points"]
        assert [hit["id"] for hit in hits] == ["a"]
        assert run.stop() == 0
    entries = [json.loads(line) for line in run.log.read_text().splitlines()]
    assert {tuple(entry) for entry in entries} == {("time", "level", "logger", "message")}


def test_a_busy_port_is_reported_at_its_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (tmp_path / "c.yaml").write_text(
            "store: {path: s}\nprojection: {input_dim: 2}\n"
            f"server:\n  port: {taken.getsockname()[1]}\n"
        )
        assert "c.yaml:4: server.port" in call("run", "c.yaml", expect=1, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (None, [], "c.yaml: No such file"),
        ("store: {path: s}\nserver: {prot: 0}", [], "c.yaml:2: server.prot is not a known key"),
        ("store: {path: s}\nserver: {port: 0}", [], "projection.input_dim is missing"),
        ("store: {path: s}\nserver: {port: 0}", ["--until-idle"], "source is missing"),
    ],
)
def test_a_bad_config_starts_nothing(tmp_path, text, flags, message):
    if text:
        (tmp_path / "c.yaml").write_text(text)
    done = call("run", "c.yaml", *flags, "--log-format", "json", expect=1, cwd=tmp_path)
    assert message in json.loads(done.stderr.splitlines()[-1])["message"]
    assert not (tmp_path / "s").exists()


def test_check_finds_a_taken_port_unless_the_running_store_may_hold_it(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server = {"port": taken.getsockname()[1], "data_dir": tmp_path / "all"}
        path = write_config(tmp_path, server=server)
        assert "server.port" in call("run", path, "--check", expect=1).stderr
        path = write_config(tmp_path, server=server, store={"path": tmp_path / "store"})
        with Collection.open(tmp_path / "store", input_dim=2):
            assert "is taken" in call("run", path, "--check").stdout
    assert "can listen" in call("run", path, "--check").stdout
    assert not (tmp_path / "all").exists()


@pytest.mark.parametrize(("ending", "drawn"), [("", True), ("& wait", False)])
def test_a_bar_is_drawn_unless_the_job_is_in_the_background(tmp_path, ending, drawn):
    source = {"kind": "file", "paths": [write_lines(tmp_path / "v.jsonl", [{"vector": [1, 2]}])]}
    config = write_config(tmp_path, source=source, store={"path": tmp_path / "s"})
    job = f"stty cols 80 rows 24; set -m; {shlex.join([*JLSTREAM, 'run', str(config)])} {ending}"
    terminal = ["script", "-qec", shlex.join(["bash", "-c", job]), "/dev/null"]
    shown = subprocess.check_output(terminal, stdin=subprocess.DEVNULL, text=True)
    assert "Stored 1 record." in shown
    assert ("B/s]" in shown) == drawn
