"""What every kind of map promises."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse, stats

from jlstream import Projection
from jlstream.projection import project_unchecked
from jlstream.projection.laws import law_of
from jlstream.projection.validation import KINDS
from tests.support.maps import hard_inputs, normal, squared_lengths

FAST = ("hadamard", "dct", "fjlt", "sparse")
SHAPES = [(1, 1), (2, 1), (3, 3), (17, 5), (64, 64), (100, 30), (784, 100)]

every_kind = pytest.mark.parametrize("kind", KINDS)
every_shape = pytest.mark.parametrize(("input_dim", "dim"), SHAPES)


@every_kind
@every_shape
def test_the_map_is_one_matrix_and_the_adjoint_is_its_transpose(kind, input_dim, dim):
    project = Projection(kind, input_dim=input_dim, dim=dim, seed=1)
    matrix = project(np.eye(input_dim)).astype(np.float64)
    vectors, projected = normal(5, input_dim), normal(5, dim)
    np.testing.assert_allclose(project(vectors), vectors @ matrix, atol=1e-4)
    np.testing.assert_allclose(project.adjoint(projected), projected @ matrix.T, atol=1e-4)


@every_kind
def test_results_are_float32_in_the_shape_of_the_input(kind):
    project = Projection(kind, input_dim=20, dim=6, seed=1)
    for lead in ((), (0,), (1,), (3,)):
        out = project(np.ones((*lead, 20)))
        back = project.adjoint(out)
        assert (out.shape, back.shape) == ((*lead, 6), (*lead, 20))
        assert out.dtype == back.dtype == np.float32
        assert out.flags.c_contiguous and back.flags.c_contiguous
    assert project(sparse.csr_array((0, 20))).shape == (0, 6)
    assert not project(sparse.csr_array((2, 20))).any()


@every_kind
def test_any_layout_of_the_input_gives_the_same_result_and_is_left_alone(kind):
    project = Projection(kind, input_dim=20, dim=6, seed=1)
    vectors = np.arange(60, dtype=np.float32).reshape(3, 20) % 7
    expected = project(vectors)
    np.testing.assert_array_equal(vectors, np.arange(60).reshape(3, 20) % 7)
    vectors.flags.writeable = False
    np.testing.assert_array_equal(project_unchecked(project, vectors), expected)
    unaligned = np.frombuffer(b"x" + vectors.tobytes(), np.float32, offset=1).reshape(3, 20)
    forms = [vectors.tolist(), np.asfortranarray(vectors), vectors.repeat(2, 1)[:, ::2], unaligned]
    forms += [vectors.astype(dtype) for dtype in (">f4", "f2", "f8", "u1", "i8", object)]
    forms += [sparse.csr_matrix(vectors), sparse.csc_array(vectors), sparse.lil_array(vectors)]
    forms += [sparse.coo_array(vectors.astype(int)), sparse.dok_matrix(vectors)]
    for form in forms:
        np.testing.assert_allclose(project(form), expected, atol=1e-5)
    np.testing.assert_allclose(project(sparse.coo_array(vectors[1])), expected[1], atol=1e-5)
    np.testing.assert_array_equal(
        project.adjoint(sparse.csr_array(expected)), project.adjoint(expected)
    )


@every_kind
def test_norms_and_inner_products_are_unbiased_and_tails_follow_the_law(kind):
    input_dim, dim, seeds = 200, 48, 600
    vectors = np.vstack([hard_inputs(input_dim), normal(2, input_dim) / input_dim**0.5])
    maps = [Projection(kind, input_dim=input_dim, dim=dim, seed=seed) for seed in range(seeds)]
    projected = np.array([project(vectors) for project in maps], np.float64)
    products = (projected @ projected.transpose(0, 2, 1)).mean(axis=0)
    # A product of unit vectors has a variance of 2 / dim at most.
    np.testing.assert_allclose(products, vectors @ vectors.T, atol=5 * np.sqrt(2 / dim / seeds))
    errors = np.abs(squared_lengths(projected) / squared_lengths(vectors) - 1)
    for delta in (0.1, 0.01):
        outside = (errors > law_of(kind, input_dim, dim).eps_for(delta)).sum(axis=0)
        assert outside.max() <= stats.binom.isf(1e-5, seeds, delta)


@pytest.mark.parametrize("kind", FAST)
@pytest.mark.parametrize("input_dim", [384, 1021, 4096])
def test_fast_maps_give_the_same_bits_at_any_batch_size_and_thread_count(kind, input_dim):
    project = Projection(kind, input_dim=input_dim, dim=100, seed=1)
    vectors = normal(800_003 // input_dim, input_dim)
    whole = project(vectors)
    for size in (1, 3, 17):
        parts = [project(vectors[start : start + size]) for start in range(0, 51, size)]
        np.testing.assert_array_equal(np.vstack(parts), whole[:51])
    np.testing.assert_array_equal(project(vectors, threads=3), whole)
    np.testing.assert_array_equal(project(sparse.csr_array(vectors), threads=2), whole)
    np.testing.assert_array_equal(project.adjoint(whole[7]), project.adjoint(whole)[7])


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "achlioptas"])
@pytest.mark.parametrize("dim", [1, 7])
def test_dense_maps_round_once_wherever_a_row_is_in_its_batch(kind, dim):
    project = Projection(kind, input_dim=50, dim=dim, seed=1)
    vectors = normal(23, 50)
    columns = project(np.eye(50)).astype(np.float64).T
    exact = np.float32([[math.fsum(row * column) for column in columns] for row in vectors])
    np.testing.assert_array_equal(project(vectors), exact)
    np.testing.assert_array_equal(project(vectors[::-1]), exact[::-1])
    np.testing.assert_array_equal([project(row) for row in vectors], exact)
    np.testing.assert_array_equal(project(sparse.csr_array(vectors)), exact)


@every_kind
def test_a_pickle_is_small_and_gives_the_same_map(kind):
    project = Projection(kind, input_dim=1000, dim=100)
    expected = project(normal(1000))
    pickled = pickle.dumps(project)
    copy = pickle.loads(pickled)
    assert len(pickled) < 300
    assert copy == project and hash(copy) == hash(project)
    np.testing.assert_array_equal(copy(normal(1000)), expected)


@every_kind
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e39])
def test_a_value_that_is_not_finite_is_named_wherever_it_lies(kind, form, value):
    project = Projection(kind, input_dim=23, dim=1, seed=1)
    for position in range(23):
        vectors = np.ones((3, 23))
        vectors[1, position] = value
        with pytest.raises(ValueError) as error:
            project(form(vectors))
        assert f"{value} at position {position} of row 1" in str(error.value).lower()


def test_the_fingerprint_tells_maps_apart():
    base = {"kind": "sparse", "input_dim": 50, "dim": 10, "seed": 1}
    changes = [{"input_dim": 51}, {"dim": 11}, {"seed": 2}, {"nonzeros": 1}]
    changes += [{"kind": kind} for kind in KINDS]
    assert len({Projection(**base | change).fingerprint for change in changes}) == len(changes)
