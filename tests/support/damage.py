"""The damage run: one file of a small store is damaged, and the store is put to every use."""

import logging
import os
import resource
import shutil
import signal
import subprocess
import sys
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import orjson

from jlstream import StoreError
from jlstream.batch import Action, Batch
from jlstream.engine import Engine
from jlstream.errors import InputError
from jlstream.index.filters import parse_filter
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.store import backup, read_status, vector_files
from jlstream.store.maintenance.commit_reader import read_commit
from jlstream.store.maintenance.salvage import salvage
from jlstream.store.maintenance.survey import find_damage

WIDTH = 8
SECONDS = 60
SPARE_BYTES = 1 << 30
ODD = parse_filter({"must": [{"key": "odd", "match": {"value": True}}]})


def batches():
    """Ids of every type, payloads from none to several pages, overwrites and deletes."""
    random = np.random.default_rng(0)
    names = [[n, f"k{n}", 2**63 + n, f"{n:05d}"][n % 4] for n in range(450)]
    for number in range(8):
        ids = [names[at] for at in random.choice(len(names), 110, replace=False)]
        sizes = [6000 if at == 0 and number > 5 else at % 9 for at in range(len(ids))]
        payloads = [orjson.dumps({"odd": n % 2 == 1, "é": "x" * n}) if n else None for n in sizes]
        actions = [Action(at % 10 == 9) for at in range(len(ids))]
        positions = {f"kafka:t[{number % 3}]": {"offset": 1000 + number}}
        vectors = random.standard_normal((len(ids), WIDTH), np.float32)
        yield Batch(ids, vectors, payloads, actions, positions=positions)


def open_store(path, **options):
    return Engine.open(StoreOptions(path, max_points=10_000), **options)


def make_stores(folder):
    """Return a store that was closed, and the same as a kill leaves it, with commits in its log."""
    closed, killed, least = folder / "closed", folder / "killed", vector_files.MIN_FILE_BYTES
    new = {"projection": ProjectionOptions(input_dim=WIDTH, seed=1), "index": IndexOptions("l2")}
    *early, late, last = batches()
    vector_files.MIN_FILE_BYTES = 8 << 10
    try:
        with open_store(closed, **new) as engine:
            for batch in early:
                engine.write(batch)
        with open_store(closed) as engine, engine._batch_writer.lock:
            engine.write(late)
            engine.write(last)
            subprocess.run(["cp", "-r", closed, killed], check=True)  # It keeps this one's locks.
    finally:
        vector_files.MIN_FILE_BYTES = least
    return closed, killed


def points_of(engine):
    stored = engine.scroll(None, 10_000, with_vectors=True)
    return {point.id: (point.payload, point.vector.tobytes()) for point in stored}


def questions(ids):
    """Each must give the true answer or fail, whether or not another has met the damage."""
    origin = np.zeros(WIDTH)
    return [
        len,
        points_of,
        lambda engine: engine.positions,
        lambda engine: (engine.metric, engine.projection),
        lambda engine: engine.count(ODD),
        lambda engine: engine.retrieve(ids),
        lambda engine: engine.search(origin, 10, exact=True),
        lambda engine: sorted(map(repr, engine.search(origin, 10_000))),
    ]


def counts(store):
    status = read_status(store)
    return [status[name] for name in ("count", "written", "rejected", "positions", "metric")]


def damage(store, random):
    """Damage one file, and return how. Half the time or more it is the database."""
    files = sorted(file for file in store.rglob("*") if file.is_file() and file.stat().st_size)
    files += [store / "store.sqlite"] * len(files)
    file = files[random.integers(len(files))]
    data, kind = bytearray(file.read_bytes()), random.choice(4, p=[0.75, 0.1, 0.1, 0.05])
    at = int(random.integers(len(data)))
    if kind == 0:
        if random.random() < 0.3:  # The heads of pages hold the pointers.
            at = min(at // 4096 * 4096 + int(random.integers(120 if at < 4096 else 24)), at)
        data[at] ^= 1 << (bit := random.integers(8))
        file.write_bytes(data)
        return f"bit {bit} of byte {at} of {file.name} flipped"
    if kind == 1:
        page = slice(at // 4096 * 4096, at // 4096 * 4096 + 4096)
        data[page] = bytes(len(data[page]))
        file.write_bytes(data)
        return f"the page at byte {page.start} of {file.name} zeroed"
    if kind == 2:
        os.truncate(file, at)
        return f"{file.name} cut to {at} bytes"
    file.unlink()
    return f"{file.name} removed"


class DamageTrial:
    """Knows the true answers of the sound store."""

    def __init__(self, sound):
        with open_store(sound, read_only=True) as engine:
            self.points = points_of(engine)
            self.questions = questions(list(self.points))
            self.answers = [ask(engine) for ask in self.questions]
            extents = engine._snapshots.latest.state.table.extents
        self.counts = counts(sound)
        self.sizes = {file.path.name: file.records.nbytes for file in extents}

    def run(self, store):
        """Put the store to every use, and return whether any refused it."""
        least = {
            file: min(file.stat().st_size, self.sizes[file.name])
            for file in store.glob("vectors/*")
        }
        with suppress(InputError):
            found = find_damage(store)
        refused = not self.answers_truly(store, read_only=True)
        with suppress(StoreError):
            assert counts(store) == self.counts
        try:
            backup(store, store.with_name("copy"))
        except StoreError:
            refused = True
        else:
            assert self.answers_truly(store.with_name("copy"), read_only=True)
        with suppress(StoreError), read_commit(store) as commit:
            exported = {
                id: (payload, vector.tobytes())
                for batch in commit.batches()
                for id, vector, payload in zip(
                    batch.ids, batch.vectors, batch.payloads or [None] * len(batch), strict=True
                )
            }
            assert exported == self.points
        self.check_salvage(store)
        refused |= not self.answers_truly(store, read_only=False)
        assert all(file.stat().st_size >= size for file, size in least.items())
        assert not refused or not (store / "store.sqlite").exists() or found
        return refused

    def answers_truly(self, store, *, read_only):
        try:
            engine = open_store(store, read_only=read_only)
        except StoreError:
            return False
        answered = 0
        with engine:
            for ask, answer in zip(self.questions, self.answers, strict=True):
                with suppress(StoreError):
                    assert ask(engine) == answer
                    answered += 1
            with suppress(StoreError):
                if not read_only:
                    engine.write(Batch(["new"], np.ones((1, WIDTH), np.float32)))
                    assert points_of(engine).items() > self.points.items()
        return answered == len(self.questions)

    def check_salvage(self, store):
        try:
            lost = salvage(store, store.with_name("saved"))
        except StoreError:
            return
        assert not find_damage(store.with_name("saved"))
        with open_store(store.with_name("saved"), read_only=True) as engine:
            saved = points_of(engine)
        if not any("commits" in loss for loss in lost):  # Otherwise it is of an earlier commit.
            assert saved.items() <= self.points.items()
            listed = sum(loss.get("count", "id" in loss) for loss in lost)
            uncounted = any("counters" in loss["cause"] for loss in lost)
            assert uncounted or len(saved) + listed >= len(self.points)


def run(folder, seed, tries, start=0):
    """Return how many tries were harmless, refused or wrong. It caps this process's memory."""
    logging.disable()
    closed, killed = make_stores(folder)
    trial, outcomes = DamageTrial(shutil.copytree(closed, folder / "sound")), Counter()
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, resource.RLIM_INFINITY))
    for number in range(start, start + tries):
        random, work = np.random.default_rng([seed, number]), folder / "work"
        store = shutil.copytree(killed if number % 3 == 2 else closed, work / "store")
        how = damage(store, random)
        signal.alarm(SECONDS)  # Its default action ends the process, even within SQLite.
        try:
            outcomes["refused" if trial.run(store) else "harmless"] += 1
        except Exception:
            outcomes["wrong"] += 1
            print(f"try {number}, {how}:\n{traceback.format_exc(-4)}", file=sys.stderr)
        signal.alarm(0)
        shutil.rmtree(work)
        if outcomes.total() % 500 == 0:
            print(f"After {outcomes.total():,} tries: {dict(outcomes)}", flush=True)
    return outcomes
