"""Damage is named and never served, and what is sound can be saved."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from jlstream import Collection, StoreError
from jlstream.batch import Batch
from jlstream.store import backup, read_status
from jlstream.store.maintenance.salvage import salvage
from jlstream.store.maintenance.survey import find_damage
from tests.support import damage
from tests.support.cli import call
from tests.support.needs import ROOT, need


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return damage.make_stores(tmp_path_factory.mktemp("made"))


@pytest.fixture
def store(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "s")


def execute(store, statement):
    with closing(sqlite3.connect(store / "store.sqlite")) as database, database:
        return database.execute(statement).fetchall()


def points_in(store):
    with damage.open_store(store, read_only=True) as engine:
        return damage.points_of(engine)


def script(name, *flags):
    need(sys.platform == "linux" and shutil.which("gcc"), "it needs Linux and gcc")
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / name, *flags], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_part_of_the_damage_run():
    assert script("damage.py", "--tries", "60").endswith(" refused, 0 wrong\n")


def test_a_part_of_the_fault_run():
    survived = script("faults.py", "--share", "0.01")
    assert all(fault in survived for fault in ("failed syncs", "failed writes", "power cuts"))


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("UPDATE files SET count = count - 1", "list of vector files"),
        ("DELETE FROM files", "list of vector files"),
        ("UPDATE state SET next_row = 5", "counters fail"),
        ("DELETE FROM meta WHERE key = 'report'", "'report' is missing"),
        ("UPDATE meta SET value = value || ' ' WHERE key = 'settings'", "'settings' fails"),
        ("UPDATE positions SET position = replace(position, '1007', '1017')", r"kafka:t\[1\]"),
        ("DELETE FROM positions WHERE source LIKE '%1]%'", "position of a source is missing"),
        ("DELETE FROM points WHERE row = (SELECT min(row) FROM points)", "should hold"),
        ("UPDATE points SET id = 'other' WHERE id = 'k1'", "whose id reads 'other'"),
        ("UPDATE points SET id = '4' WHERE id = 4", "whose id reads '4'"),
    ],
)
def test_a_changed_or_missing_record_is_named_and_no_vector_goes(store, tmp_path, statement, named):
    vectors = {file: file.read_bytes() for file in store.glob("vectors/*")}
    execute(store, statement)
    for use in (
        Collection.open,
        lambda path: Collection.open(path, read_only=True),
        lambda path: backup(path, tmp_path / "copy"),
    ):
        with pytest.raises(StoreError, match=f"{store}: the database is damaged.*{named}.*salvage"):
            use(store)
    assert {file: file.read_bytes() for file in vectors} == vectors
    assert find_damage(store)
    salvage(store, tmp_path / "saved")
    whole = read_status(tmp_path / "saved")["count"]
    assert whole == execute(store, "SELECT count(*) FROM points")[0][0] - ("SET id" in statement)


def test_a_damaged_payload_is_never_served_and_its_point_can_be_replaced(store):
    execute(store, """UPDATE points SET payload = '{"odd":true}' WHERE id = 'k1'""")
    with damage.open_store(store) as engine:
        for ask in (lambda: engine.retrieve(["k1"]), lambda: engine.count(damage.ODD)):
            with pytest.raises(StoreError, match="whose id reads 'k1'"):
                ask()
        Collection(engine).upsert(["k1"], np.ones((1, damage.WIDTH)))
    assert find_damage(store) == []


def test_held_records_are_checked_and_saved_apart_from_the_positions(store, tmp_path):
    with damage.open_store(store) as engine:
        before, held = engine.positions, {"held:a": 1, "held:b": 2}
        engine.write(Batch([], np.empty((0, damage.WIDTH), np.float32), positions=held))
        assert (engine.positions, engine.held("", "~", -1)) == (before, {"a": 1, "b": 2})
    execute(store, "DELETE FROM positions WHERE source LIKE '%held:a%'")
    assert "is missing" in find_damage(store)[0]
    salvage(store, tmp_path / "saved")
    with damage.open_store(tmp_path / "saved") as engine:
        assert (engine.positions, engine.held("", "~", -1)) == (before, {"b": 2})


def test_a_damaged_time_expires_nothing(store):
    execute(store, "UPDATE points SET time = 5 WHERE id = 'k1'")
    with pytest.raises(StoreError, match="whose id reads 'k1'"):
        Collection.open(store, ttl=10_000)
    assert execute(store, "SELECT count(*) FROM points WHERE id = 'k1'") == [(1,)]


def test_a_log_that_lost_commits_is_refused_to_all(made, tmp_path):
    store = shutil.copytree(made[1], tmp_path / "s")
    (store / "store.sqlite-wal").write_bytes(b"")
    for use in (Collection.open, points_in, read_status, lambda s: backup(s, tmp_path / "copy")):
        with pytest.raises(StoreError, match="lost its last 2 commits"):
            use(store)


def test_check_lists_the_damage_and_salvage_saves_the_rest(store, tmp_path):
    assert call("status", "--store", store, "--check").stdout == f"{store} is sound.\n"
    whole, positions = points_in(store), read_status(store)["positions"]
    execute(store, "UPDATE points SET payload = '{}' WHERE id = 'k1'")
    file = max(store.glob("vectors/*"))
    [(id, row)] = execute(store, "SELECT id, max(row) FROM points WHERE typeof(id) = 'integer'")
    with file.open("r+b") as records:
        records.seek((row - int(file.stem)) * (4 * damage.WIDTH + 8))
        records.write(b"rot")
    report = call("status", "--store", store, "--check", expect=1).stdout
    assert all(part in report for part in ("point 'k1'", f"point {id}:", file.name, "salvage"))
    as_json = call("status", "--store", store, "--check", "--json", expect=1).stdout
    assert len(json.loads(as_json)["damage"][str(store)]) == 2
    saved = tmp_path / "saved"
    assert "with 2 points" in call("salvage", saved, "--store", store).stdout
    lost = {json.loads(line)["id"] for line in (saved / "lost.jsonl").read_text().splitlines()}
    assert lost == {"k1", id}
    assert points_in(saved) == {name: point for name, point in whole.items() if name not in lost}
    assert read_status(saved)["positions"] == positions
    assert "already exists" in call("salvage", saved, "--store", store, expect=1).stderr
