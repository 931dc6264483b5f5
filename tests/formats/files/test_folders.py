"""A folder of parts is one data set."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.support.cli import call
from tests.support.formats import ids, points, read, refusal

FRAME = pd.DataFrame({"year": [2019, 2020, 2019], "vector": [[1.5, 2], [3, 4.5], [5.5, 6]]})


def touch(folder, *names):
    for name in names:
        (folder / name).write_bytes(b"")


def test_parts_are_read_in_order_and_once(tmp_path, caplog):
    for row, number in enumerate((2, 10)):
        FRAME[row : row + 1].to_parquet(tmp_path / f"part-{number}.snappy.parquet")
    FRAME[:0].to_parquet(tmp_path / "part-0.snappy.parquet")
    touch(tmp_path, "_SUCCESS", "._SUCCESS.crc", ".part-2.snappy.parquet.crc")
    assert [point[:2] for point in points(tmp_path)] == [(0, [1.5, 2]), (1, [3, 4.5])]
    assert not caplog.text
    read(tmp_path, positions := {})
    FRAME[2:].to_parquet(tmp_path / "part-3.snappy.parquet", index=False)
    touch(tmp_path, "README.md")
    assert ids(read(tmp_path, positions)) == [2]
    assert "passed over 'README.md'" in caplog.text


def test_ingest_tells_of_the_columns_in_the_names_of_folders(tmp_path):
    FRAME.assign(id=[*"abc"]).to_parquet(tmp_path / "set", partition_cols=["year"])
    years = {name: payload["year"] for name, _, payload in points(tmp_path / "set")}
    assert years == {"a": 2019, "b": 2020, "c": 2019}
    told = call("ingest", "set", "--store", "s", cwd=tmp_path).stderr
    assert told.startswith("jlstream: Read 3 rows of set/year=2019/")
    assert told.endswith(
        "and 1 other file as parquet. Id: 'id'. Vector: 'vector' (2 values). Payload: 'year'.\n"
    )


def test_the_layout_that_hugging_face_saves(tmp_path, caplog):
    (train := tmp_path / "train").mkdir()
    table = pa.Table.from_pandas(FRAME)
    for name in ("data-00000-of-00001.arrow", "cache-1f3a.arrow"):
        with pa.ipc.new_stream(train / name, table.schema) as file:
            file.write_table(table)
    touch(tmp_path, "dataset_dict.json", "train/state.json", "train/dataset_info.json")
    assert refusal(tmp_path).endswith("train'")
    assert [vector for _, vector, _ in points(train)] == FRAME.vector.tolist()
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("_temporary", "has not finished"),
        ("_delta_log", "Delta Lake"),
        ("b.csv", "several formats"),
    ],
)
def test_a_folder_whose_files_may_not_all_count_is_refused(tmp_path, name, words):
    FRAME.to_parquet(tmp_path / "a.parquet")
    touch(tmp_path, name)
    assert words in refusal(tmp_path)


def test_parts_may_not_order_their_dimensions_differently(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,2.5\n")
    (tmp_path / "b.csv").write_text("y,x\n4.5,3.5\n")
    assert refusal(tmp_path).endswith("vector_columns, in that file's order: 'x', 'y'")
    found = points(tmp_path, vector_columns=("x", "y"))
    assert [vector for _, vector, _ in found] == [[1.5, 2.5], [3.5, 4.5]]


def test_data_with_an_underscore_is_passed_over_with_a_word(tmp_path, caplog):
    for name in "a.parquet", "_b.parquet":
        FRAME.to_parquet(tmp_path / name)
    assert len(points(tmp_path)) == len(FRAME)
    assert "_b.parquet: passed over" in caplog.text


def test_a_summary_names_no_part_that_was_not_found(tmp_path):
    (tmp_path / "x.jsonl").write_text('{"id": "a", "text": "b"}')
    told = call("ingest", "x.jsonl", "--store", "s", cwd=tmp_path, expect=1).stderr
    assert "Read 1 row of x.jsonl as jsonl, and rejected each." in told


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "set").mkdir()
    for number, values in enumerate(np.random.default_rng(0).normal(size=(2, 20, 4))):
        pd.DataFrame(values, columns=[*"abcy"]).to_parquet(tmp_path / f"set/{number}.parquet")
    return tmp_path


def test_a_sketch_takes_a_folder_once(parts):
    words = "lstsq", "set", "--target", "y", "--sketch", "sketch", "--json"
    assert [json.loads(call(*words, cwd=parts).stdout)["rows"] for _ in range(2)] == [40, 40]


def test_report_takes_a_folder_that_is_no_store(parts):
    assert "among 40" in call("report", "set", "--seeds", 1, "--dims", 2, cwd=parts).stdout


def test_project_does_not_overwrite_a_part(parts):
    assert "would be lost" in call("project", "set", "set/0.parquet", cwd=parts, expect=1).stderr
