"""A folder of parts is one data set."""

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
