"""The C code that reads and writes records, against NumPy and under sanitizers."""

import errno
import tempfile
from pathlib import Path

import numpy as np
import pytest

from jlstream import StoreError
from jlstream.store import rows
from jlstream.store.rows import DamagedRowError, MappedFile, RowTable
from tests.support.needs import need
from tests.support.sanitizers import sanitized


@pytest.fixture(params=["C", "NumPy"])
def path(request, monkeypatch):
    need(rows.COMPILED or request.param == "NumPy", "the C extension is not built")
    monkeypatch.setattr(rows, "COMPILED", request.param == "C")


def written(vectors, first, offset=3):
    with tempfile.TemporaryFile() as file:
        rows.write_records(file.fileno(), offset, vectors, first)
        return np.frombuffer(file.read()[offset:], rows.record_type(vectors.shape[1])).copy()


def random_table(random, width):
    extents, vectors, first = [], {}, 0
    for _ in range(random.integers(1, 6)):
        first += int(random.integers(5))
        block = random.standard_normal((random.integers(1, 9), width), np.float32)
        records = written(block, first)
        extents.append(MappedFile(Path(f"{first}.vec"), first, records))
        vectors |= dict(enumerate(block, first))
        first += len(block)
    return RowTable(extents, width), vectors


def compare_with_numpy():
    random = np.random.default_rng(0)
    for width in [*range(1, 70), 384, 1025]:
        table, stored = random_table(random, width)
        chosen = random.choice(list(stored), random.integers(12))
        vectors = np.array([stored[row] for row in chosen]).reshape(-1, width)
        assert np.array_equal(table.gather(chosen), vectors)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        np.testing.assert_allclose(
            table.gather(chosen, unit=True, scale=3), 3 * vectors / lengths, 1e-6
        )
        for extent in table.extents:
            numbers = extent.first + np.arange(len(extent.records))
            sums = rows.checksums(extent.records["vector"], numbers)
            assert np.array_equal(extent.records["checksum"], sums)


def test_reads_agree_with_numpy(path):
    compare_with_numpy()


def write_in_blocks():
    for shape in [(9000, 129), (3, 200_000)]:
        vectors = np.random.default_rng(0).standard_normal(shape, np.float32)
        records = written(vectors, 2**40)
        assert np.array_equal(records["vector"], vectors)
        sums = rows.checksums(vectors, 2**40 + np.arange(len(vectors)))
        assert np.array_equal(records["checksum"], sums)


def test_a_batch_of_many_blocks_is_written_whole(path):
    write_in_blocks()


def test_a_failed_write_gives_the_systems_error(path):
    with Path(__file__).open("rb") as read_only, pytest.raises(OSError) as caught:
        rows.write_records(read_only.fileno(), 0, np.ones((2, 3), np.float32), 0)
    assert caught.value.errno == errno.EBADF


def test_every_flipped_bit_and_a_zeroed_record_are_found(path):
    table, _ = random_table(np.random.default_rng(0), 11)
    row, record = np.array([table.extents[0].first]), table.extents[0].records[:1].view(np.uint8)
    for change in [*np.packbits(np.eye(8 * len(record), dtype=bool), axis=1), record.copy()]:
        record ^= change
        with pytest.raises(DamagedRowError):
            table.gather(row)
        record ^= change


def fuzz_compiled():
    write_in_blocks()
    compare_with_numpy()
    random = np.random.default_rng(1)
    for _ in range(300):
        table, stored = random_table(random, int(random.integers(1, 40)))
        outside = random.choice([-(2**63), -1, 2**63 - 1, *set(range(80)) - set(stored)])
        with pytest.raises(StoreError, match="No vector file"):
            table.gather(np.array([*stored, outside]))


@pytest.mark.parametrize("define", ["-DNATIVE", "-DPORTABLE"])
def test_the_c_code_stays_within_its_arrays(tmp_path, define):
    done = sanitized(tmp_path, rows, "_rows", fuzz_compiled, define)
    assert done.returncode == 0, done.stderr
