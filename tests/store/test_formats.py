"""Stores of each format, as they were first written. Never make these files again.

Point n of 300 has the vector `vector(n)` and the payload {"n": n}. Then the odd points below 20
were deleted, point 4 was overwritten, and the points of `UNUSUAL` were added.
"""

import shutil
import sqlite3
import struct
from contextlib import closing
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest

from jlstream import Collection, Hit, Projection, StoreError
from jlstream.store import backup, read_status
from jlstream.store.maintenance.salvage import salvage
from jlstream.store.maintenance.survey import find_damage

FIXTURES = Path(__file__).parent
UNUSUAL = {"größe/1": 1001, "007": 1002, -5: 1003, 2**64 - 1: 1004}
NUMBERS = {n: n for n in range(300) if n >= 20 or n % 2 == 0} | {4: 1000} | UNUSUAL


def vector(number):
    return np.float32([number, *((number * 7919 + at * at * 31) % 97 for at in range(7))])


def assert_whole(store, **options):
    status = read_status(store)
    assert status["positions"] == {"kafka:embeddings[0]": {"offset": 315, "topic_id": "t"}}
    assert (status["rejected"], status["indexed_fields"]) == (1, ["n"])
    assert find_damage(store) == []
    with Collection.open(store, **options) as points:
        assert points.projection == Projection("hadamard", input_dim=8, dim=6, seed=2026)
        assert (len(points), points.metric) == (len(NUMBERS), "l2")
        for id, number in NUMBERS.items():
            assert points.search(vector(number), 1) == [Hit(id, 0.0, {"n": number})]
        assert points.distortion().pairs > 0


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FIXTURES / "format-1/originals", tmp_path / "old")


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("name", ["originals", "projections"])
def test_it_is_read_as_it_is_and_takes_writes_in_format_2(tmp_path, number, name):
    store = shutil.copytree(FIXTURES / f"format-{number}" / name, tmp_path / name)
    before = (store / "store.sqlite").read_bytes()
    assert_whole(store, read_only=True)
    backup(store, tmp_path / "copy")
    assert_whole(tmp_path / "copy", read_only=True)
    assert (store / "store.sqlite").read_bytes() == before
    assert read_status(store)["format"] == read_status(tmp_path / "copy")["format"] == number
    assert_whole(store)
    assert read_status(store)["format"] == 2
    assert_whole(store, read_only=True)
    with Collection.open(store) as points:
        points.upsert(["new"], [vector(2000)])
    with Collection.open(store) as points:
        assert points.search(vector(2000), 1)[0].id == "new"
    [cached] = store.glob("index/*")  # The cache of an earlier index has been replaced.
    assert number > 1 or not (FIXTURES / "format-1" / name / "index" / cached.name).exists()


def test_a_reader_follows_a_store_through_its_migration(old):
    with Collection.open(old, read_only=True) as reader:
        assert len(reader) == len(NUMBERS)
        with Collection.open(old) as writer:
            assert reader.search(vector(0), 1)[0].id == 0
            for id in (0, 2):
                writer.delete([id])
                assert reader.search(vector(id), 1)[0].id != id


def test_salvage_reads_format_1(old, tmp_path):
    assert salvage(old, tmp_path / "saved") == []
    assert_whole(tmp_path / "saved")


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM files",
        "UPDATE files SET count = count - 1",
        "DELETE FROM points WHERE row = 30",
        "UPDATE state SET next_row = 5",
        "UPDATE state SET count = 'x'",
        "UPDATE points SET payload = '{n' WHERE row = 30",
        "UPDATE positions SET position = '{'",
        """UPDATE meta SET value = replace(value, 'originals": true', 'originals": false')""",
        "UPDATE meta SET value = replace(value, 'metric', 'metrik')",
    ],
)
def test_a_damaged_store_of_format_1_is_neither_migrated_nor_cut(old, statement):
    with closing(sqlite3.connect(old / "store.sqlite")) as database, database:
        database.execute(statement)
    before = {file: file.read_bytes() for file in (old / "store.sqlite", *old.glob("vectors/*"))}
    with pytest.raises(StoreError, match="damaged"):
        Collection.open(old)
    assert {file: file.read_bytes() for file in before} == before


def test_the_checksums_of_format_2_are_as_the_manual_says():
    address = f"{(FIXTURES / 'format-2/originals/store.sqlite').as_uri()}?immutable=1"
    with closing(sqlite3.connect(address, uri=True)) as database:
        query = "SELECT row, time, checksum FROM points WHERE id = 'größe/1'"
        row, time, checksum = database.execute(query).fetchone()
        assert checksum == time + crc32('"größe/1"{"n":1001}'.encode(), row)
        for name, checksum, value in database.execute("SELECT * FROM meta"):
            assert checksum == crc32((name + value).encode())


def test_a_record_is_as_the_manual_says():
    first = (FIXTURES / "format-1/originals/vectors/0000000000000000.vec").read_bytes()[:40]
    *words, checksum = struct.unpack("<8IQ", first)
    weighted = sum(word * ((i * 0x9E3779B2 + 1) % 2**32) for i, word in enumerate(words, 1))
    assert first[:32] == vector(0).astype("<f4").tobytes()
    assert checksum == (0x9E3779B97F4A7C15 + weighted) % 2**64
