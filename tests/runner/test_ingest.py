"""Files, pipes and processes through the run loop."""

import os

import numpy as np
import pytest

from jlstream.errors import InputError
from jlstream.sources.options import FileSourceOptions
from tests.support.broker import wait_for
from tests.support.stream import point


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
