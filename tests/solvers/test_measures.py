from itertools import combinations

import numpy as np
import pytest
from scipy import linalg, sparse

from jlstream import Projection
from jlstream.solvers import leverage_scores, rip_lower_bound, subspace_stretch
from tests.support.problems import gaussian, ill_conditioned, spiky


def exact_scores(a):
    return np.square(linalg.orth(a)).sum(axis=1)


@pytest.mark.parametrize("eps", [0.5, 0.3])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_leverage_scores_are_all_within_eps(eps, layout):
    a, _ = spiky(12_000, 20, spikes=4)
    a[:, -1] = a[:, -2]
    scores = leverage_scores(layout(a), eps, seed=0)
    assert 1e-3 < np.abs(scores / exact_scores(a) - 1).max() < eps
    assert scores.sum() == pytest.approx(19, rel=0.05)


def test_leverage_scores_of_a_wide_basis_go_through_a_second_map():
    a = gaussian(1000, 700) * np.geomspace(1, 100, 1000)[:, None]
    assert 1e-3 < np.abs(leverage_scores(a, 0.9, seed=0) / exact_scores(a) - 1).max() < 0.9


def test_a_gaussian_map_stretches_a_subspace_as_its_law_says():
    a, _, _ = ill_conditioned(2000, 50, condition=1e9)
    stretch = subspace_stretch(Projection("gaussian", input_dim=2000, dim=800, seed=0), a)
    assert stretch.smallest == pytest.approx(1 - (50 / 800) ** 0.5, abs=0.04)
    assert stretch.largest == pytest.approx(1 + (50 / 800) ** 0.5, abs=0.04)
    assert stretch.eps == pytest.approx(stretch.largest**2 - 1)


def test_sampled_rows_collapse_a_spiky_subspace():
    a, _ = spiky(2000, 10, spikes=5)
    every_tenth = sparse.eye_array(2000, format="csr")[::10] * 10**0.5
    assert subspace_stretch(every_tenth, a).smallest < 1e-3
    assert subspace_stretch(gaussian(5, 2000), a).smallest == 0


def test_the_sampled_isometry_constant_is_a_lower_bound_that_all_supports_reach():
    a = gaussian(8, 12)
    grams = (a[:, pair].T @ a[:, pair] for pair in combinations(range(12), 2))
    exact = max(np.abs(np.linalg.eigvalsh(gram) - 1).max() for gram in grams)
    assert 0 < rip_lower_bound(a, 2, samples=3, seed=0) < exact
    assert rip_lower_bound(a, 2, samples=1000, seed=0) == pytest.approx(exact)


def test_the_isometry_bound_depends_on_the_basis_unless_the_map_is_random():
    p = Projection(input_dim=256, dim=128, seed=0)
    every_other = np.eye(256)[::2] * 2**0.5
    assert rip_lower_bound(every_other, 3, seed=0) == pytest.approx(1)
    for basis in ("standard", "dct", "haar"):
        assert 0.1 < rip_lower_bound(p, 3, basis=basis, seed=0) < 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: subspace_stretch(np.eye(3), np.ones((4, 1))), "A has 4 rows, but the map takes 3"),
        (lambda: subspace_stretch(np.eye(3), np.zeros((3, 1))), "spans no subspace"),
        (lambda: rip_lower_bound(np.eye(3), 4), "sparsity is 4. Use an integer from 1 to 3"),
        (lambda: leverage_scores(np.ones((2, 3))), "fewer rows"),
        (lambda: leverage_scores([[1], [np.nan]]), r"A\[1, 0\] is NaN"),
    ],
)
def test_bad_input_gets_an_error_that_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()
