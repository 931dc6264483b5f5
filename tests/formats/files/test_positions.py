import gzip
import json
import os
import sys
import threading

import numpy as np
import pytest

from jlstream.batch import Batch
from jlstream.formats import FileOptions, VectorConstraints, raw_batch, read_batches
from jlstream.formats.files.writers import output_format, write_batches
from tests.support.formats import commit, ids, read, records, rejects

X = np.random.default_rng(6).normal(size=(150, 4)).astype(np.float32)
NAMES = ["x.npy", "x.fvecs", "x.npz", "x.h5", "x.parquet", "x.jsonl.gz", "x.json", "x.csv"]
FAR = 10**15


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 1000)


def save(path, vectors):
    batch = Batch(list(range(len(vectors))), vectors)
    write_batches(str(path), output_format(str(path), None), [batch])
    return path


def lines(path, *values):
    with path.open("a") as file:
        file.writelines(json.dumps(value) + "\n" for value in values)
    return path


def rows(start, stop, vectors=X):
    return [(row, vectors[row].tolist(), None) for row in range(start, stop)]


@pytest.mark.parametrize("name", NAMES)
def test_a_file_read_again_gives_nothing(tmp_path, monkeypatch, name):
    positions, path = {}, save(tmp_path / name, X)
    assert records(*read(path, positions)) == rows(0, 150)
    monkeypatch.chdir(tmp_path)
    assert read(name, positions) == []
    assert ids(read(save(path, X), positions)) == []


@pytest.mark.parametrize("name", NAMES)
def test_an_interrupted_file_resumes_with_batches_of_another_size(tmp_path, monkeypatch, name):
    positions, path = {}, save(tmp_path / name, X)
    first = next(read_batches(path, FileOptions(), VectorConstraints(), positions))
    commit(positions, first)
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 700)
    assert 0 < len(first) < 150
    assert records(first, *read(path, positions, input_dim=4)) == rows(0, 150)


@pytest.mark.parametrize("name", NAMES)
def test_a_grown_file_goes_on_and_a_changed_one_is_read_again(tmp_path, name):
    positions = {}
    read(save(tmp_path / name, X[:101]), positions)
    assert records(*read(save(tmp_path / name, X), positions)) == rows(101, 150)
    changed = X.copy()
    changed[77, 2] = 9
    assert records(*read(save(tmp_path / name, changed), positions)) == rows(0, 150, changed)
    assert records(*read(save(tmp_path / name, X[:5]), positions)) == rows(0, 5)


def test_a_line_caught_half_written_is_read_once_it_is_whole(tmp_path):
    positions, path = {}, tmp_path / "x.jsonl"
    path.write_text("[1,2]\n[3,")
    assert len(rejects(*read(path, positions))) == 1
    path.write_text("[1,2]\n[3,4]\n")
    assert records(*read(path, positions))[-1] == (1, [3, 4], None)


def test_other_options_read_the_file_again(tmp_path):
    positions, path = {}, lines(tmp_path / "x.jsonl", {"vec": [1, 2]})
    assert ids(read(path, positions)) == []
    assert ids(read(path, positions, vector_field="vec")) == [0]


def test_files_without_ids_keep_apart_even_as_they_grow(tmp_path):
    positions = {}
    (tmp_path / "other").mkdir()
    first, second = tmp_path / "x.jsonl", tmp_path / "other" / "x.jsonl"
    assert ids(read(lines(first, [1], [2]), positions)) == [0, 1]
    assert ids(read(lines(second, [1], [2]), positions)) == [2, 3]
    assert ids(read(lines(first, [3]), positions)) == [4]
    first.write_text("[7]\n[8]\n[9]\n[10]\n")
    assert ids(read(first, positions)) == [0, 1, 4, 5]


def test_a_moved_file_is_known_by_its_content(tmp_path):
    positions, path = {}, save(tmp_path / "x.npy", X)
    read(path, positions)
    assert ids(read(path.rename(tmp_path / "y.npy"), positions)) == []
    assert ids(read(save(path, -X), positions)) == list(range(150, 300))


def test_numbers_keep_clear_of_explicit_integer_ids(tmp_path):
    positions = {}
    read(lines(tmp_path / "named.jsonl", {"id": "a", "vector": [1]}), positions)
    assert ids(read(lines(tmp_path / "a.jsonl", [1]), positions)) == [0]
    mixed = lines(tmp_path / "mixed.jsonl", [1], {"id": "1", "vector": [1]})
    assert ids(read(mixed, positions)) == [FAR, "1"]


def test_numbers_keep_clear_of_what_the_store_holds(tmp_path):
    found = ids(read(lines(tmp_path / "x.jsonl", [1], [2]), taken=lambda numbers: 1 in numbers))
    assert found == [FAR, FAR + 1]


def test_an_explicit_id_over_a_numbered_row_is_told(tmp_path, caplog):
    positions = {}
    read(lines(tmp_path / "a.jsonl", [1], [2]), positions)
    read(lines(tmp_path / "b.jsonl", {"id": 1, "vector": [3]}), positions)
    assert "ids such as 1 replace rows" in caplog.text


@pytest.mark.parametrize("name", NAMES)
def test_progress_reaches_the_size_of_the_file(tmp_path, name):
    path, calls = save(tmp_path / name, X), []
    list(
        read_batches(
            path, FileOptions(), VectorConstraints(), progress=lambda *call: calls.append(call)
        )
    )
    assert calls == sorted(calls)
    assert calls[-1] == (path.stat().st_size,) * 2


@pytest.fixture
def pipe(monkeypatch):
    """Return a function that makes standard input a new pipe, and gives its other end."""
    ends = []

    def make():
        read_end, write_end = os.pipe()
        ends.extend([os.fdopen(read_end), os.fdopen(write_end, "wb", buffering=0)])
        monkeypatch.setattr(sys, "stdin", ends[-2])
        return ends[-1]

    yield make
    for end in ends:
        end.close()


@pytest.mark.parametrize("name", NAMES)
def test_every_format_comes_through_a_pipe(tmp_path, pipe, name):
    def send(end):
        with end:
            end.write(content)

    content = save(tmp_path / name, X).read_bytes()
    threading.Thread(target=send, args=(pipe(),)).start()
    assert records(*read("-", format="fvecs" if "fvecs" in name else "auto")) == rows(0, 150)


def test_standard_input_twice_overwrites_nothing(pipe):
    positions, found = {}, []
    for _ in range(2):
        with pipe() as end:
            end.write(gzip.compress(b"[1,2]\n[3,4]\n"))
        found += ids(read("-", positions))
    assert (found, list(positions)) == ([0, 1, 2, 3], ["numbering"])


@pytest.mark.parametrize(
    "parts", [(b"[1,2]\n[3,", b"4]\n"), (b"x,y\n1,2\n3,", b"4\n"), (b"1,2\n3,", b"4\n")]
)
def test_a_pipe_yields_what_has_come_without_waiting_for_more(pipe, parts):
    end = pipe()
    batches = read_batches("-", FileOptions(), VectorConstraints())
    assert len(next(batches)) == 0
    for part, expected in zip(parts, [(0, [1, 2], None), (1, [3, 4], None)], strict=True):
        end.write(part)
        assert records(next(filter(len, batches))) == [expected]
        assert len(next(batches)) == 0
    end.close()
    assert ids(batches) == []
