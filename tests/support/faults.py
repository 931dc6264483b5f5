"""The fault run: each call to the disk fails in turn, and the power is cut before each.

It needs `disk_calls.c` preloaded, since SQLite and the C extension make their own calls.
"""

import ctypes
import errno
import logging
import os
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import orjson

from jlstream import StoreError
from jlstream.batch import Action, Batch
from jlstream.engine import Engine
from jlstream.engine.background import BackgroundThreads
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.store import backup, compaction, exists, vector_files
from jlstream.store.maintenance.survey import find_damage
from tests.support import churn
from tests.support.damage import WIDTH, points_of

SHIM = Path(__file__).with_name("disk_calls.c")
FORMAT_1 = Path(__file__).parents[1] / "store/format-1/originals"
STEPS = 4
PAGE = 4096
HOOK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.c_char_p)


class SimulatedDisk:
    """Remembers each file and folder under `root` as it was when last synced."""

    def __init__(self, root):
        self.root, self._synced, self._pins = root, {}, {}
        for path in (root, *root.rglob("*")):
            self.sync(path)

    def sync(self, path):
        self._synced[self._inode(path)] = self._content(path)

    def image(self, kept, random):
        """Return {path: bytes, or None for a folder}, with a share `kept` of what is not synced."""
        now = {
            self._inode(path): self._content(path) for path in (self.root, *self.root.rglob("*"))
        }

        def walk(inode, path):
            old = self._synced.get(inode, {} if self._pins[inode][1] else b"")
            new = now.get(inode, old)
            if isinstance(old, dict):
                yield path, None
                for name, child in (new if random.random() < kept else old).items():
                    yield from walk(child, path / name)
                return
            size = len(new if random.random() < kept else old)
            versions = [data[:size].ljust(size, b"\0") for data in (old, new)]
            pages = [slice(at, at + PAGE) for at in range(0, size, PAGE)]
            yield path, b"".join(versions[random.random() < kept][page] for page in pages)

        return dict(walk(self._inode(self.root), Path()))

    def close(self):
        for descriptor, _ in self._pins.values():
            os.close(descriptor)

    def _inode(self, path):
        if (inode := path.stat().st_ino) not in self._pins:  # Held open, it is not used again.
            self._pins[inode] = os.open(path, os.O_PATH), path.is_dir()
        return inode

    def _content(self, path):
        if path.is_dir():
            return {child.name: self._inode(child) for child in sorted(path.iterdir())}
        return path.read_bytes()


@contextmanager
def watched(disk, before):
    """Call `before` ahead of each call on the disk's files. It returns an errno, or 0."""
    errors = []

    def hook(call, descriptor, name):
        try:
            path = (
                Path(os.fsdecode(name)) if name else Path(f"/proc/self/fd/{descriptor}").readlink()
            )
            if not path.is_relative_to(disk.root):
                return 0
            failure = before(call.decode())
            if call == b"sync" and not failure:
                disk.sync(path)
        except Exception as error:
            errors.append(error)
            return 0
        return failure

    slot, callback = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "disk_hook"), HOOK(hook)
    slot.value = ctypes.cast(callback, ctypes.c_void_p).value
    try:
        yield
    finally:
        slot.value = None
        disk.close()
    assert not errors, errors


def step(seed, number):
    random = np.random.default_rng([seed, number])
    ids = [id if id % 3 else f"k{id}" for id in random.integers(250, size=200).tolist()]
    actions = [Action(int(deleted)) for deleted in random.random(len(ids)) < 0.15]
    vectors = random.standard_normal((len(ids), WIDTH), np.float32)
    payloads = [orjson.dumps({"step": number})] * len(ids)
    return Batch(ids, vectors, payloads, actions, positions={"step": number + 1})


def open_store(path, **options):
    new = ProjectionOptions(input_dim=WIDTH), IndexOptions("l2")
    return Engine.open(StoreOptions(path), *new, **options)


class Workload:
    """Makes or migrates a store, writes, compacts, backs up and closes. It outlasts one failure."""

    def __init__(self, seed, migrating):
        self.seed, self.migrating, self.acknowledged, self.backed_up = seed, migrating, 0, False
        model = {}
        if migrating:
            with tempfile.TemporaryDirectory() as folder:
                old = shutil.copytree(FORMAT_1, Path(folder, "old"))
                with open_store(old, read_only=True) as engine:
                    model = {id: point[::-1] for id, point in points_of(engine).items()}
        self.models = [dict(model)]
        for number in range(STEPS):
            churn.apply(model, step(seed, number))
            self.models.append(dict(model))

    def prepare(self, root):
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir()
        if self.migrating:
            shutil.copytree(FORMAT_1, root / "store")
        self.acknowledged, self.backed_up = 0, False
        return SimulatedDisk(root)

    def run(self, root, failed=lambda: None):
        def twice(action):
            with suppress(StoreError):
                return action()
            failed()
            return action()

        def session():
            with open_store(root / "store") as engine:
                for number in range(engine.positions.get("step", 0), STEPS):
                    twice(lambda number=number: engine.write(step(self.seed, number)))
                    self.acknowledged = number + 1
                    twice(engine.settle)

        twice(session)
        twice(lambda: exists(root / "copy") or backup(root / "store", root / "copy"))
        self.backed_up = True

    def check(self, root, acknowledged, backed_up):
        """Every acknowledged write is there, each batch is whole or absent, and writes go on."""
        if backed_up or (root / "copy").exists():
            self._check_store(root / "copy", STEPS)
        if acknowledged or self.migrating or exists(root / "store"):
            self._check_store(root / "store", acknowledged)
        with open_store(root / "store") as engine:
            engine.write(step(self.seed, STEPS))

    def _check_store(self, store, least):
        assert find_damage(store) == []
        with open_store(store, read_only=True) as engine:
            assert (steps := engine.positions.get("step", 0)) >= least
            assert {id: point[::-1] for id, point in points_of(engine).items()} == self.models[
                steps
            ]


def check_image(workload, folder, image, *promised):
    shutil.rmtree(folder, ignore_errors=True)
    for path, data in image.items():
        (folder / path).mkdir() if data is None else (folder / path).write_bytes(data)
    workload.check(folder, *promised)


def cut_power(workload, folder, random, share, done):
    """Return the calls of a run. Before a `share` of them, keep none, some or all unsynced data."""
    disk, calls, images = workload.prepare(folder / "disk"), [], []

    def before(call):
        calls.append(call)
        if call == "end" or random.random() < share:
            for name, kept in (("power cuts", 0), ("power cuts", 0.5), ("kills", 1)):
                image = disk.image(kept, random), workload.acknowledged, workload.backed_up
                if image not in images[-6:]:  # What is synced seldom changes.
                    images.append(image)
                    done[name] += 1
        return 0

    with watched(disk, before):
        workload.run(disk.root)
        before("end")
    for image in images:
        check_image(workload, folder / "image", *image)
    return calls[:-1]


def fail_call(workload, folder, random, number, done):
    """Make one call fail, then cut the power as the failure is reported."""
    disk, calls, images = workload.prepare(folder / "disk"), [], []

    def before(call):
        calls.append(call)
        if len(calls) != number + 1:
            return 0
        done[f"failed {call}s"] += 1
        return errno.ENOSPC if call == "write" and number % 2 else errno.EIO

    def cut():
        images.append((disk.image(0.5, random), workload.acknowledged, False))

    with watched(disk, before):
        workload.run(disk.root, cut)
    workload.check(disk.root, STEPS, True)
    for image in images:
        check_image(workload, folder / "image", *image)


def run(folder, seed, share):
    """Try a `share` of the calls, and return how many faults of each kind were survived."""
    logging.disable()
    BackgroundThreads.repeat = lambda *_: None  # `settle` does their work, in a fixed order.
    vector_files.MIN_FILE_BYTES = compaction.MIN_FILE_BYTES = 1 << 10
    random, done = np.random.default_rng(seed), Counter()
    for migrating in (False, True):
        workload = Workload(seed, migrating)
        calls = cut_power(workload, folder, random, share, done)
        assert {"write", "sync", "rename", "truncate", "unlink"} == set(calls)
        print(f"{len(calls):,} calls of a {'migrated' if migrating else 'new'} store", flush=True)
        for number, call in enumerate(calls):
            if random.random() < share * (1 if call == "write" else 3):
                try:
                    fail_call(workload, folder, random, number, done)
                except Exception as error:
                    error.add_note(f"Call {number}, a {call}, failed. Migrating: {migrating}.")
                    raise
    return done
