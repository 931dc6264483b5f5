"""`jlstream ingest`, with `status` and `replay` on what it stored."""

import os
import signal
import sys

import numpy as np
import pytest

from jlstream.engine import Engine
from jlstream.formats import raw_batch
from jlstream.sources import prefetch
from tests.support.broker import wait_for
from tests.support.cli import call, running, search, status, write_lines


def test_files_are_stored_once_and_do_not_overwrite_each_other(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(300, 16))
    files, store = [tmp_path / "a.npy", tmp_path / "b.npy"], tmp_path / "store"
    np.save(files[0], vectors[:200])
    np.save(files[1], vectors[200:])
    first = call("ingest", *files, "--store", store, "--metric", "l2", "--dim", 8, "--seed", 4321)
    assert first.stdout == f"Stored 300 records. {store} holds 300 points.\n"
    assert first.stderr == (
        f"jlstream: Read 300 rows of {files[0]} and 1 other file as npy. "
        "Id: the row's number. Vector: the whole row (16 values). Payload: none.\n"
    )
    assert call("ingest", *files, "--store", store).stdout.startswith("Nothing new.")
    found = status(store)
    assert [found[key] for key in ("count", "rejected", "metric", "dim")] == [300, 0, "l2", 8]
    assert search(store, vectors[[250]], "-k", 1) == [[{"id": 250, "score": 0}]]
    refused = call("ingest", files[0], "--store", store, "--seed", 5, expect=1)
    assert "--seed" in refused.stderr and "store.path" not in refused.stderr
    assert "4321" not in refused.stderr


def test_each_of_many_files_is_looked_for_once(tmp_path, monkeypatch):
    """Any stored file may have been moved to be the new one."""
    files = [tmp_path / f"{number}.npy" for number in range(60)]
    for number, file in enumerate(files):
        np.save(file, np.full((1, 4), number + 1.0))
    call("ingest", *files[:30], "--store", tmp_path / "s")
    looked, lexists = [], os.path.lexists
    monkeypatch.setattr(os.path, "lexists", lambda path: looked.append(path) or lexists(path))
    call("ingest", *files[30:], "--store", tmp_path / "s")
    assert status(tmp_path / "s")["count"] == 60
    assert 30 <= len(looked) <= 60


def test_rejected_records_are_counted_explained_and_replayed(tmp_path):
    records = [
        {"id": "a", "vector": [1, 0, 0]},
        {"id": "b", "vector": [0, 1, 0]},
        {"id": "c", "vector": [1, 2]},
        {"id": "d", "vector": [0, 0, 1]},
        {"id": "e", "vector": [3, 4]},
        {"id": "f", "numbers": [1, 1, 1]},
    ]
    file, store = write_lines(tmp_path / "v\n.jsonl", records), tmp_path / "store"
    done = call("ingest", file, "--store", store, expect=1)
    assert done.stdout.startswith("Stored 3 records, rejected 3.")
    assert "v\\n.jsonl:3 and 1 more: 2 values, expected 3" in done.stderr
    assert str(store / "dead-letters.jsonl") in done.stderr
    assert all(line.startswith("jlstream: ") for line in done.stderr.splitlines())
    assert "v\\n.jsonl:5: 2 values, expected 3" in call("status", "--store", store).stdout

    again = call("replay", "--store", store, "--vector-field", "numbers", expect=1)
    assert again.stdout == "Stored 1 record, rejected 2.\n"
    letters = store / "dead-letters.jsonl"
    letters.write_text(letters.read_text().replace("1, 2]", "1, 2, 0]").replace("4]", "4, 0]"))
    assert call("replay", "--store", store).stdout == "Stored 2 records.\n"
    assert status(store)["count"] == 6


def test_an_interrupted_file_resumes(tmp_path, monkeypatch):
    def write_once(engine, batch):
        if len(engine):
            raise KeyboardInterrupt
        return write(engine, batch)

    vectors, write = np.random.default_rng(1).normal(size=(3000, 4)), Engine.write
    np.save(tmp_path / "v.npy", vectors)
    words = "ingest", tmp_path / "v.npy", "--store", tmp_path / "s", "--metric", "l2"
    with monkeypatch.context() as patch:
        patch.setattr(raw_batch, "BATCH_BYTES", 320)
        patch.setattr(prefetch, "_CAPACITY_BYTES", 1)
        patch.setattr(Engine, "write", write_once)
        call(*words, expect=130)
    count = status(tmp_path / "s")["count"]
    assert 0 < count < 3000
    assert call(*words).stdout.startswith(f"Stored {3000 - count:,} records.")
    found = search(tmp_path / "s", vectors[[0, count, -1]], "-k", 1)
    assert [hit["id"] for (hit,) in found] == [0, count, 2999]


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("v.parquet", "pyarrow", "parquet"), ("v.h5", "h5py", "hdf5")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    np.save(tmp_path / "v.npy", np.eye(2))
    call("project", "v.npy", name, cwd=tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    for words in (["ingest", name, "--store", "s"], ["project", "v.npy", f"other-{name}"]):
        assert f"needs the `{extra}` extra" in call(*words, expect=1, cwd=tmp_path).stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_keeps_what_was_read(tmp_path, number):
    store = tmp_path / "store"
    with running(tmp_path, "ingest", "-", "--store", store, "--input-dim", 2) as ingest:
        ingest.feed({"id": "a", "vector": [1, 2]})
        ingest.feed({"id": "b", "vector": [1]})
        ingest.logged("Rejected")
        wait_for(lambda: status(store)["count"] == 1)
        assert ingest.stop(number) == 128 + number
        assert "Stopped early" in ingest.log.read_text()
    assert not status(store)["running"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["good.jsonl", "absent.npy"], "absent.npy: there is no such file"),
        (["empty.jsonl"], "no store was made"),
        (["good.jsonl", "--dim", 3], "--dim is 3, above input_dim (2)"),
        (["good.jsonl", "--eps", 2], "--eps is 2.0"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_no_store(tmp_path, words, message):
    write_lines(tmp_path / "good.jsonl", [{"vector": [1, 2]}])
    write_lines(tmp_path / "empty.jsonl", [])
    assert message in call("ingest", *words, "--store", "s", expect=1, cwd=tmp_path).stderr
    assert not (tmp_path / "s").exists()
