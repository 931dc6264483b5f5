"""A seeded stream of writes, and the dictionary that it should leave.

Run as a program, it applies the stream to a store from the store's own position, for ever,
and prints the number of each step once that is durable.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import orjson

from jlstream.batch import Action, Batch
from jlstream.engine import Engine, index_saver
from jlstream.index import growth
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.store import compaction, vector_files
from tests.support.points import check_lists

WIDTH = 24
IDS = 5000


def shrink(set_attribute=setattr):
    """Make splits, compaction and caching come every few steps."""
    set_attribute(growth, "LEAST_LIMIT", 64)
    set_attribute(index_saver, "_PAUSE_SECONDS", 0.02)
    set_attribute(vector_files, "MIN_FILE_BYTES", 32 << 10)
    set_attribute(compaction, "MIN_FILE_BYTES", 32 << 10)


def open_store(path, **options):
    projection, index = ProjectionOptions(input_dim=WIDTH), IndexOptions("l2", None, ("step",))
    return Engine.open(StoreOptions(Path(path)), projection, index, **options)


def step(seed, number):
    random = np.random.default_rng([seed, number])
    count = int(random.choice([1, 5, 60, 400, 1500]))
    ids = [id if id % 3 else f"k{id}" for id in random.integers(IDS, size=count).tolist()]
    actions = None
    if random.random() < 0.6:
        actions = [Action(int(deleted)) for deleted in random.random(count) < random.random() / 2]
    vectors = random.standard_normal((count, WIDTH), np.float32)
    payloads = [orjson.dumps({"step": number})] * count
    return Batch(ids, vectors, payloads, actions, positions={"churn": number + 1})


def apply(model, batch):
    for at, id in enumerate(batch.ids):
        if batch.actions and batch.actions[at] == Action.DELETE:
            model.pop(id, None)
        else:
            model[id] = batch.vectors[at].tobytes(), batch.payloads[at]


def model_after(seed, steps):
    model = {}
    for number in range(steps):
        apply(model, step(seed, number))
    return model


def check(engine, model):
    """Compare the database, the vector files and the index with `model`."""
    stored = engine.scroll(None, 2 * IDS, with_vectors=True)
    assert len(engine) == len(stored) == len(model)
    assert {point.id: (point.vector.tobytes(), point.payload) for point in stored} == model
    check_lists(engine._snapshots.latest.index)
    found = [hit.id for hit in engine.search(np.zeros(WIDTH), 2 * IDS)]
    assert sorted(map(str, found)) == sorted(map(str, model))
    for point in stored[:: max(1, len(stored) // 20)]:
        assert engine.search(point.vector, 1)[0].id == point.id
        assert engine.retrieve([point.id])[0].payload == point.payload


def main(path, seed):
    shrink()
    with open_store(path) as engine:
        for number in itertools.count(engine.positions.get("churn", 0)):
            engine.write(step(int(seed), number))
            print(number + 1, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
