"""What the lists look like as rows come and go."""

import numpy as np

from jlstream.index.growth import LEAST_LIMIT
from jlstream.index.index import Index
from jlstream.index.lists import ListKind
from jlstream.index.row_set import NO_ROWS
from tests.index.test_kernel import indexed, table_of
from tests.support.points import check_lists, clustered

VECTORS, QUERIES = clustered(40_000, 32), clustered(20, 32, seed=1)


def test_no_list_is_left_past_the_limit_and_floods_get_their_own():
    almost = np.float32(VECTORS[0] * (1 + 1e-7 * np.random.default_rng(0).random((3000, 32))))
    index, _ = indexed(np.vstack([VECTORS[:9000], np.repeat(VECTORS[1:3], 2000, axis=0), almost]))
    entries = index.coded.lists.entries
    assert check_lists(index) == 16_000
    assert entries["length"][entries["kind"] == ListKind.ORDINARY].max() <= LEAST_LIMIT
    assert (entries["length"][entries["kind"] == ListKind.IDENTICAL] >= 2000).sum() == 2


def test_an_index_answers_the_same_however_its_successors_change():
    index, _ = indexed(VECTORS[:3000])
    table, later = table_of(VECTORS), index
    before = index.search(table, QUERIES, 10, 0.01)
    for start in range(3000, 9000, 100):
        later = later.changed(table, np.arange(start, start + 100), later.live.rows()[:60])
    after = index.search(table, QUERIES, 10, 0.01)
    assert before == after


def test_steady_overwrites_keep_the_index_level():
    random, table = np.random.default_rng(0), table_of(VECTORS)
    index = first = indexed(VECTORS[:5000])[0]
    size = first.nbytes
    for start in range(5000, 40_000, 200):
        removed = random.choice(index.live.rows(), 200, replace=False)
        index = index.changed(table, np.arange(start, start + 200), removed).tidied(table)
        assert check_lists(index) < 1.6 * 5000
    assert index.list_count < 2 * first.list_count
    assert index.nbytes < 2 * size


def test_deletes_give_the_memory_back():
    index, table = indexed(VECTORS[:20_000])
    fewer = index.changed(table, NO_ROWS, np.arange(1000, 20_000)).tidied(table)
    assert check_lists(fewer) == 1000
    assert fewer.nbytes < index.nbytes / 10
    none = fewer.changed(table, NO_ROWS, np.arange(1000))
    assert none.nbytes == Index.empty(index.space).nbytes == 0


def test_rows_that_differ_by_rounding_alone_leave_no_empty_lists():
    random = np.random.default_rng(0)
    for vectors in (
        random.normal(size=64) * (1 + 3e-7 * random.normal(size=(8000, 64))),
        1e6 + random.normal(size=(8000, 64)),
    ):
        index, _ = indexed(np.float32(vectors))
        assert index.list_count < 2 * 8000 / (LEAST_LIMIT / 2)
