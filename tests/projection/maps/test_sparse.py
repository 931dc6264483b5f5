import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array, hstack

from jlstream import Projection
from jlstream.projection.maps import sparse
from tests.support.maps import normal, squared_lengths


@pytest.mark.parametrize(("dim", "nonzeros"), [(10, 1), (10, 3), (10, 10), (64, 8)])
def test_each_column_has_one_entry_in_each_block(dim, nonzeros):
    columns = Projection("sparse", input_dim=500, dim=dim, seed=1, nonzeros=nonzeros)(np.eye(500))
    starts = np.arange(nonzeros) * dim // nonzeros
    assert (np.add.reduceat(columns != 0, starts, axis=1) == 1).all()
    np.testing.assert_allclose(np.abs(columns[columns != 0]), nonzeros**-0.5, rtol=1e-6)
    assert columns.any(axis=0).all()


@pytest.mark.parametrize("input_dim", [2**24, 2**31 - 1])
def test_a_huge_input_dim_takes_no_memory(input_dim):
    columns = np.random.default_rng(0).integers(0, input_dim, 10_000)
    rows = csr_array((normal(10_000), columns, np.arange(101) * 100), shape=(100, input_dim))
    tracemalloc.start()
    projected = Projection("sparse", input_dim=input_dim, dim=1024, seed=1)(rows)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 30e6
    ratios = squared_lengths(projected) / squared_lengths(rows.data.reshape(100, 100))
    assert np.abs(ratios - 1).max() < 5 * np.sqrt(2 / 1024)


def test_columns_come_in_any_range_whatever_the_input_dim():
    whole = Projection("sparse", input_dim=300, dim=20, seed=1, nonzeros=4)(np.eye(300)).T
    streaming = sparse.SparseMap(1, 20, seed=1, nonzeros=4)
    parts = hstack([streaming.signs(0, 7), streaming.signs(7, 7), streaming.signs(7, 300)])
    np.testing.assert_array_equal(parts.toarray() / 2, whole)
    far = streaming.signs(2**60, 2**60 + 9).toarray()
    np.testing.assert_array_equal(far[:, 4:], streaming.signs(2**60 + 4, 2**60 + 9).toarray())


def test_a_map_too_large_for_a_table_gives_the_same_bits(monkeypatch):
    vectors, projected = normal(4, 30_000), normal(4, 100)
    with_table = Projection("sparse", input_dim=30_000, dim=100, seed=1)
    expected = with_table(vectors), with_table.adjoint(projected)
    monkeypatch.setattr(sparse, "MAX_KEPT_ENTRIES", 0)
    without = Projection("sparse", input_dim=30_000, dim=100, seed=1)
    np.testing.assert_array_equal(without(vectors), expected[0])
    np.testing.assert_array_equal(without.adjoint(projected), expected[1])


def test_repeated_and_unsorted_entries_add_up():
    project = Projection("sparse", input_dim=6, dim=4, seed=1)
    rows = csr_array(([1.0, 2.0, 3.0], [5, 0, 5], [0, 3]), shape=(1, 6))
    np.testing.assert_allclose(project(rows)[0], project([2, 0, 0, 0, 0, 4]), atol=1e-6)
