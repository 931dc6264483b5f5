"""Damaged files, a full disk, and stores of other formats."""

import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from jlstream import Collection, StoreError
from jlstream.options import ProjectionOptions
from jlstream.reindex import reindex
from jlstream.store import backup, read_status
from tests.support.points import clustered, fill, floor, recall

VECTORS, QUERIES = clustered(3000), clustered(20, seed=1)
RECORD = 4 * 96 + 8


@pytest.fixture
def store(tmp_path):
    with Collection.open(tmp_path / "s", input_dim=96, metric="l2") as points:
        fill(points, VECTORS)
        points.settle()
    return tmp_path / "s"


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 4
    path.write_bytes(data)


def contents(store):
    return {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}


def assert_whole(store):
    with Collection.open(store) as points:
        points.settle()
        assert len(points) == len(VECTORS)
        assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)


@pytest.mark.parametrize("damage", ["a bit", "cut short", "emptied"])
def test_a_damaged_index_file_is_named_and_rebuilt(store, caplog, damage):
    [cached] = store.glob("index/*")
    size = cached.stat().st_size
    if damage == "a bit":
        flip(cached, size // 2)
    else:
        os.truncate(cached, size // 2 if damage == "cut short" else 0)
    assert_whole(store)
    assert caplog.text.count(f"{cached} is damaged") == 1
    assert_whole(store)
    assert caplog.text.count(f"{cached} is damaged") == 1


def test_the_index_of_another_store_with_the_same_map_is_ignored(store, tmp_path):
    with Collection.open(store) as points:
        seed = points.projection.seed
    with Collection.open(tmp_path / "other", input_dim=96, metric="l2", seed=seed) as other:
        fill(other, VECTORS[::-1])
        other.settle()
    shutil.rmtree(store / "index")
    shutil.copytree(tmp_path / "other" / "index", store / "index")
    assert_whole(store)


@pytest.mark.parametrize("cached", [True, False])
def test_a_damaged_vector_is_named_never_served_and_can_be_replaced(store, tmp_path, cached):
    [file] = store.glob("vectors/*")
    flip(file, 1234 * RECORD + 20)
    flip(file, 1241 * RECORD - 1)
    if not cached:
        shutil.rmtree(store / "index")
    message = rf"{file.name} is damaged: a vector at byte \d+ .* the ids \[1234, 1240\]"
    with pytest.raises(StoreError, match=message):
        backup(store, tmp_path / "copy")
    assert [path.name for path in tmp_path.iterdir()] == ["s"]
    with Collection.open(store) as points:
        with pytest.raises(StoreError, match=message):
            points.search(VECTORS[1234])
        points.upsert([1234, 1240], VECTORS[[1234, 1240]])
    assert_whole(store)


@pytest.mark.parametrize(("name", "message"), [("vectors/*", "missing"), ("*.sqlite", "Restore")])
def test_a_missing_file_is_named_and_nothing_is_made_over_it(store, name, message):
    next(store.glob(name)).unlink()
    with pytest.raises(StoreError, match=message):
        Collection.open(store, input_dim=96)


def test_a_short_vector_file_is_named(store):
    os.truncate(next(store.glob("vectors/*")), 100 * RECORD)
    with pytest.raises(StoreError, match="holds 100 of its 3000 vectors"):
        Collection.open(store)


def test_a_damaged_database_is_named(store):
    (store / "store.sqlite").write_bytes(b"not a database" * 500)
    for use in (Collection.open, read_status):
        with pytest.raises(StoreError, match="database is damaged"):
            use(store)


def test_what_lies_past_the_last_commit_is_cut(store):
    [file] = store.glob("vectors/*")
    with file.open("ab") as torn:
        torn.write(b"\1" * 1000)
    (store / "vectors" / f"{3000:016d}.vec").write_bytes(b"\1" * 1000)
    assert_whole(store)
    assert [path.stat().st_size for path in store.glob("vectors/*")] == [3000 * RECORD]


def test_a_newer_format_is_refused_untouched(store, tmp_path):
    with closing(sqlite3.connect(store / "store.sqlite")) as database:
        database.execute("PRAGMA user_version = 3")
    before = contents(store)
    for use in (Collection.open, read_status, lambda path: backup(path, tmp_path / "copy")):
        with pytest.raises(StoreError, match=r"has format 3.*upgrade"):
            use(store)
    assert before.items() <= contents(store).items()


@pytest.mark.parametrize("payload_bytes", [0, 3000])
def test_a_full_disk_stops_a_write_clearly_and_the_next_one_works(store, payload_bytes):
    """The kernel refuses to grow a file: first a vector file, or with payloads SQLite's log."""
    more, payloads = clustered(1000, seed=2), [{"text": "x" * payload_bytes}] * 1000
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with Collection.open(store) as points:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000 if payload_bytes else 1_300_000, -1))
        try:
            with pytest.raises(StoreError, match=r"disk (is|may be) full"):
                points.upsert(range(2500, 3500), more, payloads)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert recall(points, VECTORS, QUERIES) >= floor(QUERIES)
        points.upsert(range(2500, 3500), more, payloads)
    with Collection.open(store) as points:
        assert recall(points, np.vstack([VECTORS[:2500], more]), QUERIES) >= floor(QUERIES)


def test_reindex_killed_part_way_leaves_the_old_store_and_can_be_run_again(store):
    program = (
        "import os, sys\n"
        "from jlstream.options import ProjectionOptions\n"
        "from jlstream.reindex import reindex\n"
        "from jlstream.store.settings import StoreSettings\n"
        "save = StoreSettings.save\n"
        "StoreSettings.save = lambda *given: (save(*given), os.kill(os.getpid(), 9))\n"
        "reindex(sys.argv[1], ProjectionOptions('dct', dim=40))\n"
    )
    before = read_status(store)["fingerprint"]
    assert subprocess.run([sys.executable, "-c", program, store]).returncode == -9
    assert read_status(store)["fingerprint"] == before
    assert_whole(store)
    moved = reindex(store, ProjectionOptions("dct", dim=40))
    assert read_status(store)["fingerprint"] == moved.fingerprint != before
    assert len(list(store.glob("index/*"))) == 1
    assert_whole(store)
