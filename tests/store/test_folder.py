"""A folder that is removed, replaced, read-only or full."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from jlstream import Collection, StoreError
from jlstream.store import backup
from jlstream.store.maintenance.new_folder import new_folder
from jlstream.store.maintenance.survey import find_damage
from tests.support import damage
from tests.support.needs import ROOT

VECTORS = np.eye(4)
PRIVATE_MOUNTS = ["unshare", "--map-root-user", "--mount"]


def make(path, ids):
    points = Collection.open(path, input_dim=4)
    points.upsert(ids, VECTORS[: len(ids)])
    return points


def test_handles_refuse_a_folder_made_again_and_leave_the_new_store_whole(tmp_path):
    store = tmp_path / "s"
    with make(store, ["old"]) as writer, Collection.open(store, read_only=True) as reader:
        assert len(reader) == 1
        with writer._engine._batch_writer.lock:
            shutil.rmtree(store)
        with pytest.raises(StoreError, match="removed or replaced"):
            writer.upsert(["lost"], VECTORS[:1])
        new = make(store, ["a", "b"])
        for points in (writer, reader):
            with pytest.raises(StoreError, match="removed or replaced"):
                points.search(VECTORS[0])
    with new, Collection.open(store, read_only=True) as reader:
        new.upsert(["c"], VECTORS[2:3])
        assert [reader.search(vector, 1)[0].id for vector in VECTORS[:3]] == ["a", "b", "c"]
    assert find_damage(store) == []


@pytest.mark.parametrize("name", ["store.sqlite", "store.sqlite-wal", "writer.lock", "vectors/*"])
def test_no_write_is_acknowledged_once_one_of_the_files_has_gone(tmp_path, name):
    with make(tmp_path, [1]) as points:
        next(tmp_path.glob(name)).unlink()
        with pytest.raises(StoreError, match=r"removed or replaced|No such file"):
            points.upsert([2], VECTORS[:1])


def test_the_next_backup_removes_the_draft_of_a_killed_one_but_not_of_a_running_one(tmp_path):
    make(tmp_path / "s", [1]).close()
    program = (
        "import os, sys\n"
        "from jlstream.store import backup\n"
        "backup(*sys.argv[1:], lambda *_: os.kill(os.getpid(), 9))\n"
    )
    copies = tmp_path / "copies"
    subprocess.run([sys.executable, "-c", program, tmp_path / "s", copies / "monday"])
    assert len(list(copies.iterdir())) == 1
    with new_folder(copies / "running"):
        backup(tmp_path / "s", copies / "tuesday")
    assert sorted(path.name for path in copies.iterdir()) == ["running", "tuesday"]


CANNOT_WRITE = """
import os, shutil, subprocess, sys
from contextlib import suppress
from pathlib import Path
from jlstream.store import backup
from tests.support.damage import find_damage, open_store, points_of

folder = Path(sys.argv[1])
with open_store(shutil.copytree(folder / "closed", folder / "sound"), read_only=True) as engine:
    whole = points_of(engine)
for fault in ("read-only", "full"):
    (disk := folder / fault).mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "none", disk], check=True)
    stores = [shutil.copytree(folder / name, disk / name) for name in ("closed", "killed")]
    stores.append(shutil.copytree(folder / "killed", disk / "log alone"))
    (stores[-1] / "store.sqlite-shm").unlink()
    if fault == "full":
        with suppress(OSError):
            (disk / "filler").write_bytes(bytes(4 << 20))
    else:
        subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
    readers = [open_store(store, read_only=True) for store in stores]
    for store, reader in zip(stores, readers):
        assert points_of(reader) == whole and find_damage(store) == []
        backup(store, copy := folder / f"{fault} {store.name}")
        with open_store(copy) as engine:
            assert points_of(engine) == whole
    (disk / "filler").unlink() if fault == "full" else os.system(f"mount -o remount,rw {disk}")
    for store, reader in zip(stores, readers):
        program = "import sys, jlstream; jlstream.Collection.open(sys.argv[1]).delete(['k1'])"
        subprocess.run([sys.executable, "-c", program, store], check=True)
        assert len(reader) == len(whole) - 1
        reader.close()
        assert find_damage(store) == []
"""


def test_a_read_only_mount_and_a_full_disk_are_searched_and_backed_up_and_then_followed(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*PRIVATE_MOUNTS, "true"]).returncode:
        pytest.skip("this system gives a process no mounts of its own")
    damage.make_stores(tmp_path)
    command = [*PRIVATE_MOUNTS, sys.executable, "-c", CANNOT_WRITE, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
