"""Files, pipes and processes through the run loop."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from jlstream.batch import Action, Batch, Rejected
from jlstream.errors import InputError, JlstreamError
from jlstream.formats import VectorConstraints
from jlstream.kafka.one_pass import messages
from jlstream.kafka.status import SourceStatus
from jlstream.sources.chunk import SourceChunk, empty_batch, merge
from jlstream.sources.dead_letters.limit import RejectLimit, RejectLimitError
from jlstream.sources.options import FileSourceOptions
from jlstream.sources.peek import peek
from jlstream.sources.prefetch import PrefetchQueue
from tests.support.broker import wait_for
from tests.support.stream import parent_of, point, points, reader_of, source


def test_files_without_ids_share_one_numbering_and_are_read_once(pipelines, tmp_path):
    paths = tmp_path / "a.npy", tmp_path / "b.npy"
    for path in paths:
        np.save(path, np.ones((4, 5)))
    pipeline, moves = pipelines(), []
    options = FileSourceOptions(paths=paths)
    assert pipeline.run(options, progress=lambda *move: moves.append(move)).stored == 8
    assert pipeline.ids() == list(range(8))
    assert moves[-1] == (2 * paths[0].stat().st_size,) * 2
    assert pipeline.run(options).stored == 0


def test_numbered_rows_keep_off_stored_integer_ids(pipeline, tmp_path):
    (tmp_path / "a.jsonl").write_bytes(point("1")[1])
    np.save(tmp_path / "b.npy", np.ones((4, 3)))
    for name in ("a.jsonl", "b.npy"):
        pipeline.run(FileSourceOptions(paths=(tmp_path / name,)))
    assert len(pipeline.engine) == 5


def test_files_before_a_broken_one_are_stored(pipeline, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((4, 3)))
    (tmp_path / "b.npy").write_bytes(b"\x93NUMPY junk")
    with pytest.raises(InputError, match=r"b\.npy"):
        pipeline.run(FileSourceOptions(paths=(tmp_path / "a.npy", tmp_path / "b.npy")))
    assert len(pipeline.engine) == 4


def test_nothing_but_rejects_makes_no_store_and_says_why(pipelines, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"id": 1, "vector": [1, null]}\n')
    pipeline = pipelines()
    summary = pipeline.run(FileSourceOptions(paths=(tmp_path / "a.jsonl",)))
    assert (summary.rejected, summary.dead_letters, pipeline.path.exists()) == (1, None, False)


def test_a_pipe_is_searchable_while_open_and_stops_cleanly(pipeline, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    options = FileSourceOptions(paths=(tmp_path / "pipe",), format="jsonl")
    with pipeline.running(options) as running, (tmp_path / "pipe").open("wb", 0) as pipe:
        pipe.write(point(0)[1] + b"\n")
        wait_for(lambda: pipeline.ids() == [0])
        pipe.write(point(1)[1] + b"\n")
        wait_for(lambda: pipeline.ids() == [0, 1])
    assert running.result().stored == 2


def test_peek_and_messages_commit_nothing(broker):
    options = source(broker, broker.topic(2))
    assert len(peek(options, VectorConstraints(), 5)) == 0
    broker.send(options.topic, points(0, 20))
    assert peek(options, VectorConstraints(), 5).vectors.shape == (5, 3)
    assert sorted(int(r.key) for some in messages(options) for r in some) == list(range(20))
    assert options.group not in str(broker.admin.list_groups())


def test_the_reading_process_dies_with_a_killed_parent(broker, tmp_path):
    script = f"""
from pathlib import Path
from jlstream.kafka.options import KafkaOptions
from tests.support.stream import Pipeline
options = KafkaOptions(bootstrap_servers="{broker.address}", topic="{broker.topic()}")
show = lambda done, total: total is None or print("reading", flush=True)
pipeline = Pipeline(Path({json.dumps(str(tmp_path))}) / "s", input_dim=3)
pipeline.run(options, until_idle=False, progress=show)
"""
    root = Path(__file__).parents[2]
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=root, stdout=subprocess.PIPE
    ) as parent:
        try:
            assert parent.stdout.readline() == b"reading\n"
            child = wait_for(lambda: reader_of(parent.pid))
        finally:
            parent.kill()
    wait_for(lambda: parent_of(child) is None)


def test_the_death_of_the_reading_process_is_an_error(broker, pipeline):
    with pipeline.running(source(broker, broker.topic())) as running:
        os.kill(wait_for(lambda: reader_of(os.getpid())), signal.SIGKILL)
        with pytest.raises(JlstreamError, match="ended unexpectedly"):
            running.result(90)


def test_the_feed_is_bounded_and_hands_over_all_it_has():
    made = []

    class Endless:
        def chunks(self, stop):
            while True:
                made.append(
                    SourceChunk(Batch([0], np.zeros((1, 1 << 21), np.float32)), SourceStatus())
                )
                yield made[-1]

    feed = PrefetchQueue(Endless())
    wait_for(lambda: len(made) == 3)
    threading.Event().wait(0.1)
    assert len(made) == 3  # 8 MB each.
    assert len(feed.take(1)) == 3
    feed.close()


def rows_of(batch):
    for row, name in enumerate(batch.ids):
        action = batch.actions[row] if batch.actions else Action.UPSERT
        vector = batch.vectors[row].tolist() if action is Action.UPSERT else None
        payload = batch.payloads[row] if batch.payloads else None
        yield name, action, vector, payload, batch.if_absent.get(row), batch.projected


@pytest.mark.parametrize("seed", range(20))
def test_merging_keeps_every_record_in_order(seed):
    random, batches = np.random.default_rng(seed), []
    for number in range(8):
        count, projected = random.integers(4), bool(random.integers(5) == 0)
        actions = [Action(random.integers(3)) for _ in range(count)]
        width = (2 if projected else 3) if Action.UPSERT in actions else 0
        keeping = [row for row, action in enumerate(actions) if action is Action.KEEP_VECTOR]
        batch = Batch(
            ids=[f"{number}.{row}" for row in range(count)],
            vectors=random.random((count, width), np.float32),
            payloads=[b"{}"] * count if random.integers(2) else None,
            actions=actions if any(actions) else None,
            rejected=[Rejected(str(number), "bad")] * random.integers(2),
            if_absent={row: Rejected(f"{number}.{row}", "absent") for row in keeping},
            positions={"at": number},
            projected=projected,
        )
        batches.append(batch)
    merged = [
        chunk.batch for chunk in merge([SourceChunk(batch, SourceStatus()) for batch in batches])
    ]
    for part in (rows_of, lambda batch: batch.rejected):
        assert [x for b in merged for x in part(b)] == [x for b in batches for x in part(b)]
    assert merged[-1].positions == {"at": 7}


def test_rejects_are_held_until_a_good_record_or_a_pause():
    now = [0.0]
    run = RejectLimit(3, clock=lambda: now[0])
    bad = SourceChunk(empty_batch(rejected=[Rejected("here", "bad")]), SourceStatus())
    good, idle = (
        SourceChunk(Batch([0], np.ones((1, 1))), SourceStatus()),
        SourceChunk(empty_batch(), SourceStatus()),
    )
    assert [len(run.admit(chunk)) for chunk in (bad, idle, bad, good, bad)] == [0, 0, 0, 3, 0]
    now[0] = 2
    assert [len(run.admit(chunk)) for chunk in (idle, bad)] == [2, 0]
    with pytest.raises(RejectLimitError, match="3 rejected records in a row: bad"):
        run.admit(bad)
