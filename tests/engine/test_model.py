"""The engine against a dictionary, through sealing, merging, reclaiming, threads and crashes."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson
import pytest

from jlstream.batch import Action, Batch, Rejected
from jlstream.engine import Engine
from jlstream.index.filters import parse_filter
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.store import backup, id_index, state, transaction, writer
from tests.support import churn
from tests.support.broker import wait_for
from tests.support.crash import crash_rounds


@pytest.fixture
def engine(tmp_path, monkeypatch):
    churn.shrink(monkeypatch.setattr)
    with churn.open_store(tmp_path / "s") as opened:
        yield opened


def test_a_writer_and_its_follower_equal_the_model(engine):
    model = {}
    with churn.open_store(engine.path, read_only=True) as follower:
        for number in range(90):
            engine.write(batch := churn.step(1, number))
            churn.apply(model, batch)
            assert len(follower) == len(model)
            if number % 15 == 14:
                early = parse_filter({"must": [{"key": "step", "range": {"lt": number - 5}}]})
                count = sum(orjson.loads(text)["step"] < number - 5 for _, text in model.values())
                for opened in (engine, follower):
                    churn.check(opened, model)
                    assert opened.count(early) == count
    engine.settle()
    vector_bytes = sum(file.stat().st_size for file in engine.path.glob("vectors/*"))
    assert vector_bytes < 1.25 * len(model) * (4 * churn.WIDTH + 8) + (300 << 10)
    engine.close()
    with churn.open_store(engine.path) as again:
        churn.check(again, model)


def test_ids_whose_hashes_collide_stay_apart(engine, monkeypatch):
    def few(ids, true=id_index.hash_ids):
        return true(ids) % 500

    for module in ("jlstream.engine.batch_writer", state.__name__, transaction.__name__):
        monkeypatch.setattr(f"{module}.hash_ids", few)
    for number in range(12):
        engine.write(churn.step(2, number))
    churn.check(engine, churn.model_after(2, 12))


def test_searches_beside_writes_each_see_one_commit(engine):
    """Every commit rewrites the same ten points, beside other churn, so a mix would show."""
    done, far = threading.Event(), np.full((10, churn.WIDTH), 100, np.float32)
    marked = parse_filter({"must": [{"key": "mark", "range": {"gte": 0}}]})

    def write(number):
        batch, marks = churn.step(3, number), [orjson.dumps({"mark": number})] * 10
        ids, actions = [*batch.ids, *range(-10, 0)], batch.actions
        vectors = np.vstack([batch.vectors, far + number])
        actions = actions and [*actions, *[Action.UPSERT] * 10]
        engine.write(Batch(ids, vectors, [*batch.payloads, *marks], actions))

    def read(where):
        seen = set()
        while not done.is_set():
            hits = engine.search(far[0], 10, where, with_vectors=True)
            assert sorted(hit.id for hit in hits) == list(range(-10, 0))
            [mark] = {orjson.loads(hit.payload)["mark"] for hit in hits}
            assert {hit.vector[0] for hit in hits} == {100 + mark}
            seen.add(mark)
        return len(seen)

    write(0)
    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, where) for where in (None, marked, marked)]
        try:
            for number in range(1, 60):
                write(number)
        finally:
            done.set()
        assert all(reader.result() > 1 for reader in readers)


def test_a_backup_of_a_busy_store_is_one_commit_and_resumes(engine, tmp_path):
    with ThreadPoolExecutor() as pool:
        engine.write(churn.step(4, 0))
        writing = pool.submit(lambda: [engine.write(churn.step(4, n)) for n in range(1, 80)])
        for number in range(4):
            backup(engine.path, tmp_path / str(number))
        writing.result()
    for number in range(4):
        with churn.open_store(tmp_path / str(number)) as copy:
            steps = copy.positions["churn"]
            copy.write(churn.step(4, steps))
            churn.check(copy, churn.model_after(4, steps + 1))
    with pytest.raises(ValueError, match="already exists"):
        backup(engine.path, tmp_path / "0")


@pytest.mark.parametrize("keep_originals", [True, False])
def test_every_action_within_a_batch_applies_in_order(tmp_path, keep_originals):
    draws, model = random.Random(0), {}
    options = StoreOptions(tmp_path, keep_originals), ProjectionOptions(input_dim=4)
    with Engine.open(*options, IndexOptions("l2")) as engine:
        for _ in range(120):
            count = draws.randrange(12)
            ids = [draws.randrange(8) for _ in range(count)]
            actions = draws.choices(list(Action), [8, 3, 6, 0.3], k=count)
            vectors = np.float32([draws.random() for _ in range(4 * count)]).reshape(count, 4)
            payloads = [orjson.dumps({"n": draws.random()}) for _ in ids]
            stored, absent = vectors if keep_originals else engine.projection(vectors), []
            for at, (id, action) in enumerate(zip(ids, actions, strict=True)):
                if action == Action.TRUNCATE:
                    model.clear()
                elif action == Action.DELETE:
                    model.pop(id, None)
                elif action == Action.UPSERT:
                    model[id] = stored[at].tobytes(), payloads[at]
                elif id in model:
                    model[id] = model[id][0], payloads[at]
                else:
                    absent.append(str(at))
            keeping = [at for at in range(count) if actions[at] == Action.KEEP_VECTOR]
            if_absent = {at: Rejected(str(at), "no vector") for at in keeping}
            batch = engine.screen(Batch(ids, vectors, payloads, actions, if_absent=if_absent))
            assert [rejected.place for rejected in batch.rejected] == absent
            engine.write(batch)
            points = engine.scroll(None, 10, with_vectors=True)
            assert {point.id: (point.vector.tobytes(), point.payload) for point in points} == model


def test_sigkill_loses_doubles_and_brings_back_nothing(tmp_path):
    steps = list(crash_rounds(tmp_path / "s", seed=5, rounds=5))
    assert steps[-1] > steps[0]


def test_the_log_that_a_reader_held_back_is_emptied(engine, monkeypatch):
    monkeypatch.setattr(writer, "_LOG_BYTES", 1 << 20)
    log = engine.path / "store.sqlite-wal"
    with engine._snapshots.reading():
        for number in range(40):
            engine.write(churn.step(6, number))
        assert log.stat().st_size > 1 << 20
    wait_for(lambda: log.stat().st_size <= 1 << 20)
    churn.check(engine, churn.model_after(6, 40))
