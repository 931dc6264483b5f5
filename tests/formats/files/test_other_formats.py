"""Arrow, safetensors, workbooks and word2vec, as their own libraries write them."""

import datetime
import gzip
import json
import struct
import sys
import tracemalloc
import zipfile
from importlib.util import find_spec

import ml_dtypes
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from safetensors.numpy import save_file

from jlstream.errors import MissingExtraError
from jlstream.formats import FileOptions, VectorConstraints, raw_batch, read_batches
from jlstream.formats.files.readers import arrow
from tests.support.formats import advice, commit, points, read, records, refusal, rejects
from tests.support.needs import need

X = np.random.default_rng(8).integers(-999, 999, size=(450, 6)).astype(np.float32) / 64
IDS = [*range(1000, 1450)]


def frame(count):
    return pd.DataFrame({"id": IDS[:count], "year": 2019, "emb": X[:count].tolist()})


def write_stream(path, count, **options):
    table = pa.Table.from_pandas(frame(count))
    with pa.ipc.new_stream(path, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(table, max_chunksize=70)


def write_words(path, count, words=None, **options):
    need(find_spec("gensim"), "gensim is not installed")
    from gensim.models import KeyedVectors

    model = KeyedVectors(X.shape[1])
    model.add_vectors(words or [*map(str, IDS[:count])], X[:count])
    model.save_word2vec_format(str(path), **options)


def write_tensors(path, count):
    year = np.full(count, 2019)
    save_file({"emb": X[:count], "ids": np.array(IDS[:count]), "year": year}, path)


WRITERS = {
    "x.feather": lambda path, count: frame(count).to_feather(path, chunksize=300),
    "x.arrow": write_stream,
    "zstd.arrows": lambda path, count: write_stream(path, count, compression="zstd"),
    "x.safetensors": write_tensors,
    "x.xlsx": lambda path, count: frame(count).to_excel(path),
    "words.bin": lambda path, count: write_words(path, count, binary=True),
    "words.bin.gz": lambda path, count: write_words(path, count, binary=True),
    "words.vec": write_words,
}


def save(folder, name, count=5):
    WRITERS[name](folder / name, count)
    payload = None if name.startswith("words") else {"year": 2019}
    return folder / name, [(IDS[row], X[row].tolist(), payload) for row in range(count)]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_known_without_its_name_and_from_a_pipe(tmp_path, monkeypatch, name):
    path, right = save(tmp_path, name)
    path = path.rename(tmp_path / "data")
    assert points(path) == right
    with path.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert points("-") == right


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_resumes_when_interrupted_and_when_grown(tmp_path, monkeypatch, name):
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 2000)
    positions, (path, right) = {}, save(tmp_path, name, 400)
    first = next(read_batches(path, FileOptions(), VectorConstraints(), positions))
    commit(positions, first)
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 1500)
    assert 0 < len(first) < 400
    assert records(first, *read(path, positions, input_dim=6)) == right
    assert read(path, positions) == []
    _, right = save(tmp_path, name, 450)
    assert records(*read(path, positions)) == right[400:]


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "words.vec"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    path, _ = save(tmp_path, name)
    path.write_bytes(path.read_bytes()[:-20])
    assert any(words in refusal(path) for words in ("damaged", "cut short"))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("x.feather", "pyarrow", "arrow"),
        ("x.safetensors", "safetensors", "safetensors"),
        ("x.xlsx", "openpyxl", "xlsx"),
    ],
)
def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch, name, module, extra):
    path, _ = save(tmp_path, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf'pip install "\.\[{extra}\]"'):
        read(path)


def test_joined_arrow_streams_are_not_taken_for_the_first(tmp_path):
    path, _ = save(tmp_path, "x.arrow")
    path.write_bytes(2 * path.read_bytes())
    assert "more follows" in refusal(path)


def test_an_arrow_batch_that_would_unpack_past_the_limit_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"vector": [*np.zeros((1000, 1000))]}).to_feather(path := tmp_path / "x.feather")
    monkeypatch.setattr(arrow, "MOST_BATCH_BYTES", 1 << 20)
    assert path.stat().st_size < 1 << 20
    assert "above the limit" in refusal(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (arrow.STREAM_MAGIC + struct.pack("<i", 2**31 - 8) + bytes(99), "damaged"),
        (struct.pack("<Q", 2**32 - 1) + b'{"a":{}}', "damaged"),
        (b"999999999999 2\na " + X[0, :2].tobytes(), "cut short at word 1"),
        (b"1 999999999\na " + bytes(99), "above the limit"),
        (b"1 2\na " + bytes(8) + b"b " + bytes(8), "more follows"),
        (gzip.compress(b"2 2\na " + bytes(8) + b"b" * 99_999, mtime=0), "above the limit"),
    ],
    ids=["arrow", "safetensors", "count", "length", "too many", "endless word"],
)
def test_a_lying_header_is_refused(tmp_path, content, words):
    (tmp_path / "data").write_bytes(content)
    assert words in refusal(tmp_path / "data")


def test_a_tensor_larger_than_its_file_is_refused(tmp_path):
    tensor = {"dtype": "F32", "shape": [10**9, 4], "data_offsets": [0, 16 * 10**9]}
    header = json.dumps({"x": tensor}).encode()
    (tmp_path / "data").write_bytes(struct.pack("<Q", len(header)) + header + bytes(16))
    assert "damaged" in refusal(tmp_path / "data")


@pytest.mark.parametrize("name", ["x.arrow", "x.safetensors"])
def test_a_large_file_is_not_held_whole(tmp_path, monkeypatch, name):
    large, path = np.ones((4096, 1024), np.float32), tmp_path / name
    if name == "x.arrow":
        table = pa.table({"vector": pa.FixedSizeListArray.from_arrays(large.ravel(), 1024)})
        with pa.ipc.new_stream(path, table.schema) as file:
            file.write_table(table, max_chunksize=256)
    else:
        save_file({"x": large}, path)
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 1 << 20)
    tracemalloc.start()
    count = sum(map(len, read_batches(path, FileOptions(), VectorConstraints())))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak < large.nbytes / 2) == (4096, True)


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16, np.int8])
def test_one_tensor_of_several_is_chosen_by_the_advice(tmp_path, dtype):
    save_file({"a": X[:2].astype(dtype), "b": X[:3]}, path := tmp_path / "x.safetensors")
    found = [[v for _, v, _ in points(path, **options)] for options in advice(refusal(path))]
    assert found == [X[:2].astype(dtype).astype(float).tolist(), X[:3].tolist()]


@pytest.mark.parametrize("options", [{"binary": True}, {}, {"write_header": False}])
def test_words_of_any_kind(tmp_path, options):
    words = ['"', "größe", '"a', "007", "nan", 'b"', "#"]
    write_words(tmp_path / "x", len(words), words, **options)
    assert points(tmp_path / "x") == [(word, X[at].tolist(), None) for at, word in enumerate(words)]


def test_word2vec_text_that_lacks_words_is_told_of(tmp_path, caplog):
    (tmp_path / "x.vec").write_text("3 2\na 0.5 1\nb 2 3\n")
    assert len(points(tmp_path / "x.vec")) == 2
    assert "counts 3 words, and it has 2" in caplog.text


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_read_like_any_table(tmp_path):
    rows = [
        ["Measured in May"],
        [],
        ["ID", "x", "y", "day", "fresh"],
        ["007", 1.5, 2, datetime.date(2024, 5, 3), True],
        ["b", "oops", 2],
        [8, 1e-3, -4],
    ]
    batches = read(workbook(tmp_path / "x.xlsx", data=rows))
    assert records(*batches) == [
        ("007", [1.5, 2], {"day": "2024-05-03", "fresh": True}),
        (8, [np.float32(1e-3), -4], None),
    ]
    assert [bad.place[-8:] for bad in rejects(*batches)] == ["x.xlsx:5"]


def test_one_sheet_of_several_is_chosen_by_the_advice(tmp_path):
    path = workbook(tmp_path / "x.xlsx", a=[[1.5, 2.5]], b=[[3.5, 4.5]])
    found = [points(path, **options)[0][1] for options in advice(refusal(path))]
    assert found == [[1.5, 2.5], [3.5, 4.5]]


def test_a_sheet_of_notes_is_passed_over_with_a_word(tmp_path, caplog):
    path = workbook(tmp_path / "x.xlsx", notes=[["Made by hand"]], data=[[1.5, 2.5]])
    assert points(path) == [(0, [1.5, 2.5], None)]
    assert "passed over 'notes'" in caplog.text


def test_a_vector_that_excel_cut_short_is_rejected(tmp_path):
    cell = ",".join(["0.123456"] * 4000)
    assert "cut short" in refusal(workbook(tmp_path / "x.xlsx", a=[["id", "vector"], ["a", cell]]))


def test_a_workbook_that_unpacks_without_end_is_refused(tmp_path):
    path = workbook(tmp_path / "x.xlsx", a=[[1.5, 2.5]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(33 << 20))
    assert "more than the limit" in refusal(path)
