"""`jlstream search`, `backup` and `reindex`."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from jlstream import Collection
from tests.support.cli import call, search, status
from tests.support.command import JLSTREAM, jlstream

VECTORS = np.random.default_rng(0).normal(size=(400, 24)).astype(np.float32)
IDS = ["two\nlines\x1b[2J", 2**64 - 1, *range(2, 400)]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("search") / "store"
    with Collection.open(path, input_dim=24, dim=20, kind="dct", metric="l2", seed=0) as points:
        points.upsert(IDS, VECTORS, [{"n": n} for n in range(400)])
    return path


def nearest(query, k, among=slice(None)):
    distances = np.linalg.norm(VECTORS - query, axis=1)
    rows = np.arange(400)[among][np.argsort(distances[among])[:k]]
    return [
        {"id": IDS[n], "score": pytest.approx(distances[n], rel=1e-5), "payload": {"n": n}}
        for n in rows.tolist()
    ]


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_hits_are_those_of_a_plain_scan(store, flags):
    assert search(store, VECTORS[:3], "-k", 4, *flags) == [nearest(q, 4) for q in VECTORS[:3]]


def test_a_stored_point_is_a_query_and_not_its_own_hit(store):
    found = json.loads(call("search", "--id", 7, "--store", store, "-k", 4, "--json").stdout)
    assert found == {"query": 7, "hits": nearest(VECTORS[7], 5)[1:]}
    assert "the id 'x'" in call("search", "--id", "x", "--store", store, expect=1).stderr


def test_where_filters(store):
    where = json.dumps({"must": [{"key": "n", "range": {"gte": 395}}]})
    assert search(store, VECTORS[:1], "--where", where) == [nearest(VECTORS[0], 5, slice(395, 400))]


def test_the_table_keeps_an_id_on_its_line(store, tmp_path):
    np.save(tmp_path / "q.npy", VECTORS[0])
    lines = call("search", tmp_path / "q.npy", "--store", store, "-k", 2).stdout.splitlines()
    assert len(lines) == 3
    assert lines[1].split() == ["0.00000", "two\\nlines\\x1b[2J", '{"n":0}']


@pytest.mark.parametrize(
    ("query", "flags", "message"),
    [
        ('{"vector": [1, 2]}', [], "2 values, expected 24"),
        ("", [], "no vectors"),
        ("", ["--where", "n=1"], "--where is not JSON"),
        ("", ["--where", '{"mustt": []}'], "mustt"),
        ("", ["--where", "[1]"], "--where"),
    ],
)
def test_a_mistake_gets_a_message(store, query, flags, message):
    assert message in call("search", "-", "--store", store, *flags, input=query, expect=1).stderr


def test_estimates_are_called_so(tmp_path):
    file, store = tmp_path / "v.npy", tmp_path / "store"
    np.save(file, VECTORS[:5])
    call("ingest", file, "--store", store, "--no-keep-originals")
    done = call("search", file, "--store", store, "--json")
    assert "estimates" in done.stderr
    assert json.loads(done.stdout.splitlines()[0])["estimated"] is True
    assert "estimates" in call("status", "--store", store).stdout
    assert "original" in call("reindex", "--store", store, expect=1).stderr


def test_a_closed_pipe_ends_it_quietly(store, tmp_path):
    np.save(tmp_path / "q.npy", VECTORS)
    words = [*JLSTREAM, "search", tmp_path / "q.npy", "--store", store, "-k", "100"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 141)


def test_search_status_and_backup_work_beside_a_writer(tmp_path):
    store, copy = tmp_path / "store", tmp_path / "copy"
    with Collection.open(store, input_dim=24) as writer:
        writer.upsert(["a", "b"], VECTORS[:2])
        query = json.dumps(VECTORS[1].tolist())
        found = jlstream("search", "-", "--store", store, "--json", input=query)
        assert json.loads(found.stdout)["hits"][0]["id"] == "b"
        assert "in use by a writer" in call("status", "--store", store).stdout
        assert call("backup", copy, "--store", store).stdout.startswith("Copied 2 points")
        writer.delete(["b"])
        call("reindex", "--store", store, expect=1)
    assert [hit["id"] for hit in search(copy, VECTORS[1:2])[0]] == ["b", "a"]
    assert str(copy) in call("backup", copy, "--store", store, expect=1).stderr


def test_reindex_changes_only_what_is_asked(store, tmp_path):
    moved = shutil.copytree(store, tmp_path / "store")
    before = status(moved)
    call("reindex", "--store", moved)
    redrawn = status(moved)
    assert (redrawn["kind"], redrawn["dim"], redrawn["count"]) == ("dct", 20, 400)
    assert redrawn["fingerprint"] != before["fingerprint"]
    assert "gaussian 24 -> 24" in (
        call("reindex", "--store", moved, "--kind", "gaussian", "--dim", "auto").stdout
    )
    assert search(moved, VECTORS[:1], "-k", 3) == [nearest(VECTORS[0], 3)]


@pytest.mark.parametrize(
    "words", [["status"], ["search", "-"], ["backup", "copy"], ["reindex"], ["replay"]]
)
def test_a_missing_store_is_named_and_not_made(tmp_path, words):
    done = call(*words, "--store", "absent", expect=1, cwd=tmp_path, input="")
    assert "absent" in done.stderr
    assert not list(tmp_path.iterdir())
