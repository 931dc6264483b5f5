import json
import os
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

from jlstream import Projection
from jlstream.cli import main
from jlstream.formats import FileOptions, raw_batch, read_matrix
from tests.support.command import JLSTREAM, jlstream

X = np.random.default_rng(7).normal(size=(130, 16)).astype(np.float32)
MAP = ["--dim", "4", "--seed", "7"]
PROJECTED = Projection("hadamard", input_dim=16, dim=4, seed=7)(X)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 2000)
    np.save("x.npy", X)
    return tmp_path


def as_lines(names, payload=None):
    points = (
        {"id": n, "vector": x.tolist(), "payload": payload} for n, x in zip(names, X, strict=False)
    )
    return "".join(json.dumps(point) + "\n" for point in points)


@pytest.mark.parametrize("ending", ["npz", "h5", "parquet", "jsonl", "json.gz", "csv", "tsv.gz"])
@pytest.mark.parametrize(
    "names",
    [
        [*range(-1, 129)],
        [2**64 - 1 - row for row in range(130)],
        [*range(125), "007", "größe", '=a,"b"', "'-x", "two\nlines"],
    ],
)
def test_ids_and_bits_survive(folder, ending, names):
    (folder / "x.jsonl").write_text(as_lines(names, {"k": "v, w"}))
    assert main(["project", "x.jsonl", f"y.{ending}", *MAP]) == 0
    table = read_matrix(f"y.{ending}", FileOptions())
    assert table.vectors.tobytes() == PROJECTED.tobytes()
    assert list(map(str, table.ids)) == list(map(str, names))
    assert set(table.payloads) == {None if ending in ("npz", "h5") else b'{"k":"v, w"}'}


def test_other_programs_read_the_output():
    for ending in ("npy", "npz", "parquet", "csv", "fvecs"):
        assert main(["project", "x.npy", f"y.{ending}", *MAP]) == 0
    assert np.array_equal(np.load("y.npy"), PROJECTED)
    assert np.load("y.npz")["ids"].tolist() == list(range(130))
    assert np.array_equal(np.stack(pd.read_parquet("y.parquet").vector), PROJECTED)
    assert np.allclose(pd.read_csv("y.csv", index_col="id"), PROJECTED)
    assert np.array_equal(np.fromfile("y.fvecs", "<f4").reshape(130, 5)[:, 1:], PROJECTED)


def test_the_flags_that_it_prints_repeat_the_run(capsys):
    assert main(["project", "x.npy", "a.npy", "--kind", "gaussian", "--dim", "5"]) == 0
    flags = re.search(r"again: (.*)", capsys.readouterr().out)[1].split()
    assert main(["project", "x.npy", "b.npy", *flags]) == 0
    assert main(["project", "x.npy", "c.npy", *flags[:4]]) == 0
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    assert not np.array_equal(np.load("a.npy"), np.load("c.npy"))


def test_a_pipe_gets_records_alone_and_keeps_deletes():
    delete = {"op": "d", "before": {"id": "a"}}
    done = jlstream("project", "-", "-", "--dim", 4, input=as_lines("ab") + json.dumps(delete))
    *points, last = map(json.loads, done.stdout.splitlines())
    assert ([point["id"] for point in points], last) == (["a", "b"], delete)
    assert "--seed" in done.stderr


def test_what_a_format_drops_is_told(folder, capsys):
    (folder / "x.jsonl").write_text(as_lines("ab", {"k": 1}))
    assert main(["project", "x.jsonl", "y.npy", *MAP]) == 0
    assert re.search(r"not their ids.*no payloads", capsys.readouterr().err, re.DOTALL)


def test_a_spreadsheet_runs_no_id(folder):
    (folder / "x.jsonl").write_text(as_lines(["=1+1"]))
    assert main(["project", "x.jsonl", "y.csv", *MAP]) == 0
    assert (folder / "y.csv").read_text().splitlines()[1].startswith("'=1+1,")


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("[1,2]", "x.jsonl:131: 2 values, expected 16"),
        ('{"op":"t"}', "holds deletes"),
        (json.dumps({"id": "big", "vector": [3.4e38] * 16}), "'big' is so long"),
    ],
)
def test_a_late_fault_leaves_the_old_output(folder, capsys, last, words):
    (folder / "x.jsonl").write_text(as_lines(range(130)) + last)
    (folder / "y.npy").write_text("old")
    assert main(["project", "x.jsonl", "y.npy", *MAP]) == 1
    assert words in capsys.readouterr().err
    assert sorted(path.name for path in folder.iterdir()) == ["x.jsonl", "x.npy", "y.npy"]
    assert (folder / "y.npy").read_text() == "old"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["x.npy", "./x.npy"], "is the input too"),
        (["x.npy", "y.xlsx"], "end the name in"),
        (["x.npy", "absent/y.npy"], "absent/y.npy: No such file"),
        (["absent.npy", "y.npy"], "absent.npy: No such file"),
        (["x.npy", "y.npy", "--dim", "17"], "--dim is 17, above input_dim (16)"),
        (["x.npy", "y.npy", "--delimiter", "ab"], "--delimiter is 'ab'"),
    ],
)
def test_a_mistake_gets_a_message(capsys, words, message):
    assert main(["project", *words]) == 1
    assert message in capsys.readouterr().err
    assert np.array_equal(np.load("x.npy"), X)


def test_dev_stdout_keeps_what_the_shell_appends_to(folder):
    (folder / "all.jsonl").write_text("earlier\n")
    with (folder / "all.jsonl").open("a") as file:
        subprocess.run([*JLSTREAM, "project", "x.npy", "/dev/stdout"], stdout=file, check=True)
    lines = (folder / "all.jsonl").read_text().splitlines()
    assert (lines[0], len(lines)) == ("earlier", 131)


def test_the_output_is_synced_before_it_takes_its_name(folder, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file), (folder / "y.npy").exists()))
    )
    assert main(["project", "x.npy", "y.npy", *MAP]) == 0
    (file, named), (parent, _) = synced
    assert (file.st_size, named) == ((folder / "y.npy").stat().st_size, False)
    assert parent.st_ino == folder.stat().st_ino
