import numpy as np
import pytest
from scipy import sparse, stats

from jlstream import lstsq
from jlstream.solvers import blocks
from jlstream.solvers.least_squares import sketches
from tests.support.problems import SKETCH_KINDS, error, excess, ill_conditioned, spiky

pytestmark = pytest.mark.filterwarnings("error")
BOUND = 1.1 / 0.9


@pytest.mark.parametrize("kind", SKETCH_KINDS)
@pytest.mark.parametrize(("condition", "noise"), [(1e6, 1e-3), (1e10, 1e-11)])
def test_every_sketch_keeps_eps_even_far_below_float32_rounding(kind, condition, noise):
    a, b, _ = ill_conditioned(4000, 30, condition, noise)
    fit = lstsq(a, b, eps=0.1, seed=1, kind=kind)
    assert 1 + 1e-3 < excess(a, b, fit.x) <= BOUND
    assert fit.residual == pytest.approx(np.linalg.norm(a @ fit.x - b), rel=1e-3)
    assert (fit.steps, fit.rank, fit.converged) == (0, 30, True)
    assert 30 < fit.sketch_size < 2000


@pytest.mark.parametrize("kind", SKETCH_KINDS)
def test_every_sketch_preconditions_to_lapacks_accuracy(kind):
    a, b, x = ill_conditioned(4000, 30)
    fit = lstsq(a, b, seed=1, kind=kind)
    # Wedin's bound for a stable solver: roundoff × condition² × residual. LAPACK's own error
    # varies tenfold with the last bits of A, so it is no yardstick.
    assert error(fit.x, x) < 2**-53 * 1e6**2 * 1e-3
    assert fit.converged
    assert 0 < fit.steps < 40


@pytest.mark.parametrize("condition", [1, 1e6, 1e12])
@pytest.mark.parametrize("noise", [0, 1e-6, 10])
def test_full_accuracy_is_backward_stable(condition, noise):
    a, b, _ = ill_conditioned(3000, 40, condition, noise)
    x = lstsq(a, b, seed=2).x
    # Karlson and Waldén's estimate of the least change to A that makes x the exact solution.
    residual = b - a @ x
    left, values, _ = np.linalg.svd(a, full_matrices=False)
    damping = np.hypot(values * np.linalg.norm(x), np.linalg.norm(residual))
    assert np.linalg.norm(values * (left.T @ residual) / damping) < 1e-14


def test_the_planned_size_is_the_least_that_the_gaussian_law_allows():
    def chance_to_miss(size):
        return stats.f.sf((BOUND - 1) * (size - 299) / 300, 300, size - 299)

    size = sketches.size_for(0.1, 300)
    assert chance_to_miss(size) <= sketches.DELTA < chance_to_miss(size - 1)


@pytest.mark.parametrize("eps", [0.5, 0.1, 0.02])
def test_the_default_holds_where_a_few_rows_have_very_high_leverage(eps):
    a, b = spiky(10_000, 60, spikes=50)
    fits = np.column_stack([lstsq(a, b, eps, seed).x for seed in range(20)])
    assert excess(a, b[:, None], fits).max() <= (1 + eps) / (1 - eps)


def test_uniform_sampling_fails_there_and_leverage_sampling_does_not():
    a, b = spiky(10_000, 30, spikes=5)
    b[123] += 100
    for seed in range(5):
        assert excess(a, b, lstsq(a, b, 0.1, seed, kind="uniform").x) > 100
        assert excess(a, b, lstsq(a, b, 0.1, seed, kind="leverage").x) <= BOUND


@pytest.mark.parametrize("eps", [None, 0.1])
def test_a_sketch_that_loses_a_column_says_so(eps):
    a, b, _ = ill_conditioned(20_000, 5, condition=1)
    a[1:, 0] = 0
    with pytest.warns(RuntimeWarning, match="uniform sketch of .* has rank 4, less than A has"):
        assert not lstsq(a, b, eps, seed=0, kind="uniform").converged


@pytest.mark.parametrize("kind", ["sparse", "hadamard", "leverage", "uniform"])
def test_a_rank_deficient_matrix_gets_the_shortest_solution(kind):
    random = np.random.default_rng(0)
    a = random.standard_normal((3000, 8)) @ random.standard_normal((8, 20))
    a[:, 3] = 0
    a[:, 5] *= 100
    b = random.standard_normal(3000)
    fit = lstsq(a, b, seed=0, kind=kind)
    assert fit.rank == 8
    assert error(fit.x, np.linalg.lstsq(a, b)[0]) < 1e-11
    assert excess(a, b, lstsq(a, b, 0.1, seed=0, kind=kind).x) <= BOUND


def test_units_do_not_decide_the_rank():
    a, b, x = ill_conditioned(3000, 5, condition=10)
    units = np.array([1e-170, 1e-9, 1, 1e12, 1e170])
    assert error(lstsq(a * units, b * 1e100, seed=0).x * units / 1e100, x) < 1e-12


@pytest.mark.parametrize("kind", ["sparse", "dct", "leverage", "uniform"])
@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.coo_matrix])
def test_a_sparse_matrix_with_many_right_hand_sides(kind, layout):
    a = sparse.random_array((5000, 20), density=0.1, random_state=0).toarray()
    b = np.random.default_rng(0).standard_normal((5000, 3)) * [1, 1e-9, 1e9]
    fit = lstsq(layout(a), np.column_stack([b, np.zeros(5000)]), seed=0, kind=kind)
    np.testing.assert_allclose(fit.x[:, :3], np.linalg.lstsq(a, b)[0], rtol=1e-10)
    assert not fit.x[:, 3].any()
    np.testing.assert_allclose(fit.residual[:3], np.linalg.norm(a @ fit.x[:, :3] - b, axis=0))
    assert (excess(a, b, lstsq(layout(a), b, 0.1, 0, kind=kind).x) <= BOUND).all()


@pytest.mark.parametrize("eps", [None, 0.5])
def test_a_matrix_no_taller_than_its_sketch_is_solved_exactly(eps):
    fit = lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5], eps)
    np.testing.assert_allclose(fit.x, [1, 2])
    assert fit.sketch_size == 3


def test_a_matrix_of_zeros_has_the_solution_zero():
    for kind in ("sparse", "hadamard", "leverage"):
        fit = lstsq(np.zeros((2000, 3)), np.ones(2000), kind=kind)
        assert (fit.x.tolist(), fit.rank, fit.converged) == ([0, 0, 0], 0, True)


def test_a_seed_fixes_the_answer_for_any_number_of_cores(monkeypatch):
    a, b, x = ill_conditioned(3000, 10)
    kept = a.copy(), b.copy()
    whole = lstsq(a, b, 0.1, seed=3).x
    monkeypatch.setattr(blocks, "_STRIPE_VALUES", 1000)
    answers = []
    for cores in ("1", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", cores)
        answers.append(lstsq(a, b, 0.1, seed=3).x)
    assert (answers[0] == answers[1]).all()
    assert error(answers[0], whole) < 1e-8 < error(lstsq(a, b, 0.1, seed=4).x, whole)
    assert error(lstsq(np.asfortranarray(a), b).x, x) < 1e-6
    assert (a == kept[0]).all()
    assert (b == kept[1]).all()


@pytest.mark.parametrize("kind", ["sparse", "gaussian", "leverage", "uniform"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_a_bad_entry_is_named(kind, layout, value, word):
    a = np.ones((3000, 4))
    a[2345, 2] = value
    with pytest.raises(ValueError, match=rf"A\[2345, 2\] is {word}"):
        lstsq(layout(a), np.ones(3000), 0.1, kind=kind)


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        (np.ones((5, 2)), np.ones(4), {}, r"b has shape \(4,\), but A has 5 rows"),
        (np.ones((2, 5)), np.ones(2), {}, r"fewer rows \(2\) than columns \(5\)"),
        (np.ones(5), np.ones(5), {}, r"A has shape \(5,\)"),
        (np.ones((2, 1)), [1, np.nan], {}, r"b\[1\] is NaN"),
        ([[1], [None]], [1, 2], {}, r"A\[1, 0\] is NaN"),
        ([[1], [1, 2]], [1, 2], {}, "A is not an array of numbers"),
        (np.eye(2) * 1j, [1, 2], {}, "A is complex"),
        (np.eye(2), ["a", "b"], {}, "b has type <U1"),
        (np.eye(2), np.ma.array([1, 2], mask=[0, 1]), {}, "b has masked entries"),
        (np.eye(2), [1, 2], {"eps": 1}, "eps is 1"),
        (np.eye(2), [1, 2], {"eps": "0.1"}, "eps is '0.1'"),
        (np.eye(2), [1, 2], {"seed": np.random.default_rng(0)}, "seed is a Generator"),
        (np.eye(2) * 1e-200, [1e200, 1], {"eps": 0.1}, "the solution overflows"),
        (np.eye(2), [1, 2], {"kind": "srht"}, "kind is 'srht'"),
        (np.eye(2), [1, 2], {"seed": -1}, "seed is out of range"),
        (np.eye(2), [1, 2], {"sketch_size": 1}, "sketch_size is 1. Use an integer of 2 or more"),
    ],
)
def test_bad_input_gets_an_error_that_says_so(a, b, options, message):
    with pytest.raises(ValueError, match=message):
        lstsq(a, b, **options)
