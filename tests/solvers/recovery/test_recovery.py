import tracemalloc

import numpy as np
import pytest
import pywt
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Lasso, orthogonal_mp

from jlstream import Projection, recover
from jlstream.projection.validation import KINDS
from jlstream.solvers.recovery import decoder, uniqueness
from jlstream.solvers.recovery.bases import basis_named
from tests.support.problems import error, gaussian, least_l1, sparse_signal

approximate = pytest.mark.filterwarnings("ignore:the answer is at best an approximation")
EXACT = ("basis_pursuit", "omp")


@pytest.fixture(params=["path", "first order"])
def either_algorithm(request, monkeypatch):
    """Run with each of the two convex solvers alone."""
    if request.param == "path":
        monkeypatch.setattr(decoder, "iterate", None)
    else:
        monkeypatch.setattr(decoder, "follow_path", lambda problem: None)
        monkeypatch.setattr(uniqueness, "_MAX_ENTRIES", 0)


@pytest.mark.parametrize("method", EXACT)
def test_20_nonzeros_in_4096_come_back_from_400_measurements_in_95_of_100_seeds(method):
    recovered = 0
    for seed in range(100):
        p, x = Projection(input_dim=4096, dim=400, seed=seed), sparse_signal(4096, 20, seed)
        result = recover(p(x), p, method)
        recovered += result.unique and np.linalg.norm(result.x - x) < 1e-4
    assert recovered >= 95


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("kind", KINDS)
def test_every_map_serves_even_where_the_nonzeros_tie(kind, method):
    p, x = Projection(kind, input_dim=1000, dim=200, seed=1), np.sign(sparse_signal(1000, 12))
    result = recover(p(x), p, method)
    assert error(result.x, x) < 1e-5
    assert (np.flatnonzero(result.x) == np.flatnonzero(x)).all()
    assert (result.converged, result.unique, result.warning) == (True, True, None)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csc_matrix, aslinearoperator])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_columns_need_not_have_unit_norm(method, wrap, scale):
    a = gaussian(80, 300) * np.geomspace(1e-2, 1e2, 300) * scale
    x = sparse_signal(300, 8)
    assert error(recover(a @ x, wrap(a), method).x, x) < 1e-8


def test_measurements_rounded_to_seven_digits_still_give_a_unique_answer():
    a, x = gaussian(80, 300), sparse_signal(300, 8)
    result = recover([float(f"{value:.7g}") for value in a @ x], a)
    assert (result.unique, np.count_nonzero(result.x)) == (True, 8)


@approximate
def test_normalize_false_keeps_to_the_plain_l1_norm():
    a, x = gaussian(40, 150) * np.geomspace(1e-2, 1e2, 150), sparse_signal(150, 5)
    assert error(recover(a @ x, a, normalize=False).x, least_l1(a, a @ x)) < 1e-6
    assert error(least_l1(a, a @ x), x) > 0.1
    assert error(recover(a @ x, a, normalize=True).x, x) < 1e-9


@approximate
@pytest.mark.parametrize("nonzeros", [3, 12, 60])
def test_basis_pursuit_agrees_with_a_linear_program(nonzeros):
    for seed in range(10):
        a = gaussian(25, 60, seed)
        y = a @ sparse_signal(60, nonzeros, seed)
        assert error(recover(y, a).x, least_l1(a, y)) < 1e-7


@approximate
def test_small_integer_matrices_full_of_ties_reach_the_least_l1_norm():
    for seed in range(60):
        random = np.random.default_rng(seed)
        a = random.integers(-(seed % 2), 2, (random.integers(1, 12), 20)).astype(float)
        y = a @ np.sign(sparse_signal(20, 1 + seed % 6, seed))
        result = recover(y, a, normalize=False)
        assert result.converged
        assert result.residual <= 1e-6 * np.linalg.norm(y)
        assert np.abs(result.x).sum() == pytest.approx(np.abs(least_l1(a, y)).sum(), rel=2e-4)


@approximate
@pytest.mark.usefixtures("either_algorithm")
@pytest.mark.parametrize("decay", [1.2, 2, 3])
def test_the_stable_error_bound_holds_on_nearly_sparse_signals(decay):
    random = np.random.default_rng(0)
    x = random.permutation(np.arange(1, 513) ** -float(decay)) * random.choice([-1, 1], 512)
    p = Projection(input_dim=512, dim=160, seed=0)
    result = recover(p(x), p, tolerance=1e-5)
    assert result.converged
    for kept in (2, 8, 16):
        tail = np.sort(np.abs(x))[:-kept].sum()
        assert np.linalg.norm(result.x - x) <= 2 * tail / kept**0.5  # The theorem's least constant.


@approximate
@pytest.mark.usefixtures("either_algorithm")
@pytest.mark.parametrize("method", [*EXACT, "lasso"])
def test_a_noise_bound_gives_an_error_of_its_size(method):
    a, x = gaussian(120, 400), sparse_signal(400, 8)
    noise = np.random.default_rng(0).standard_normal(120) * 0.003
    bound = np.linalg.norm(noise)
    result = recover(a @ x + noise, a, method, noise=bound)
    assert result.converged
    assert result.residual <= bound * 1.001
    assert np.linalg.norm(result.x - x) < 2 * bound
    assert method == "omp" or np.abs(result.x).sum() <= np.abs(x).sum()


@approximate
@pytest.mark.usefixtures("either_algorithm")
@pytest.mark.parametrize("penalty", [0.01, 0.3, 100])
def test_lasso_agrees_with_scikit_learn(penalty):
    a = gaussian(60, 150) * np.linspace(0.5, 2, 150)
    y = a @ sparse_signal(150, 8) + 0.02 * np.random.default_rng(0).standard_normal(60)
    peer = Lasso(penalty / 60, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(a, y)
    found = recover(y, a, "lasso", penalty=penalty, tolerance=1e-9).x
    np.testing.assert_allclose(found, peer.coef_, atol=1e-5)


def test_lasso_needs_no_penalty():
    p, x = Projection(input_dim=1000, dim=200, seed=1), sparse_signal(1000, 10)
    assert error(recover(p(x), p, "lasso").x, x) < 0.01


def test_omp_agrees_with_scikit_learn():
    a, y = gaussian(60, 150), np.random.default_rng(0).standard_normal(60)
    norms = np.linalg.norm(a, axis=0)
    result = recover(y, a, "omp", sparsity=15)
    assert error(result.x, orthogonal_mp(a / norms, y, n_nonzero_coefs=15) / norms) < 1e-10
    assert result.steps == 15


def signal_in(basis, shape):
    """Return a signal with 10 non-zero coefficients, built by SciPy or PyWavelets."""
    coefficients = sparse_signal(np.prod(shape), 10).reshape(shape)
    if basis == "dct":
        return fft.idctn(coefficients, norm="ortho")
    _, layout = pywt.coeffs_to_array(pywt.wavedecn(coefficients, basis, "periodization"))
    return pywt.waverecn(pywt.array_to_coeffs(coefficients, layout), basis, "periodization")


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("basis", ["dct", "haar", "db4"])
@pytest.mark.parametrize("shape", [(1024,), (16, 64)])
def test_a_signal_may_be_sparse_in_another_basis(method, basis, shape):
    x, p = signal_in(basis, shape), Projection(input_dim=1024, dim=200, seed=0)
    result = recover(p(x.ravel()), p, method, basis=basis, shape=shape)
    assert result.x.shape == result.coefficients.shape == shape
    assert error(result.x, x) < 1e-5
    assert np.count_nonzero(result.coefficients) == 10


@pytest.mark.parametrize("name", ["dct", "haar", "sym4"])
@pytest.mark.parametrize("shape", [(1,), (77,), (100,), (15, 18), (1, 9)])
def test_bases_are_orthonormal_at_any_size(name, shape):
    basis, identity = basis_named(name, shape), np.eye(np.prod(shape))
    matrix = basis.analyse(identity)
    np.testing.assert_allclose(matrix @ matrix.T, identity, atol=1e-10)
    np.testing.assert_allclose(basis.synthesise(identity), matrix.T, atol=1e-10)


def test_a_256_by_256_image_comes_back_from_a_quarter_of_its_measurements_in_little_memory():
    down, across = np.mgrid[-1:1:256j, -1:1:256j]
    image = (down**2 + 2 * across**2 < 0.8) - 0.5 * (np.hypot(down - 0.2, across) < 0.3)
    p = Projection(input_dim=256 * 256, dim=128 * 128, seed=0)
    tracemalloc.start()
    result = recover(p(image.ravel()), p, basis="haar", shape=image.shape)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.unique
    assert error(result.x, image) < 1e-4
    assert peak < 100e6  # The map alone, as a matrix, would take 4 GB.


@pytest.mark.parametrize("method", [*EXACT, "lasso"])
def test_too_few_measurements_are_never_passed_off_as_an_answer(method):
    p, x = Projection(input_dim=500, dim=60, seed=0), sparse_signal(500, 40)
    with pytest.warns(RuntimeWarning, match="did not converge|more than half of the 60"):
        result = recover(p(x), p, method)
    assert not result.unique


@pytest.mark.usefixtures("either_algorithm")
@pytest.mark.parametrize("method", EXACT)
def test_evenly_spaced_fourier_rows_alias_and_say_so_where_random_ones_recover(method):
    x, waves = sparse_signal(256, 4), fft.fft(np.eye(256))

    def real_rows(rows):
        return np.vstack([waves[rows].real, waves[rows].imag])

    even = real_rows(np.arange(0, 128, 4))
    with pytest.warns(RuntimeWarning, match="cannot tell some of its non-zeros from other places"):
        assert not recover(even @ x, even, method).unique
    drawn = real_rows(np.random.default_rng(0).choice(128, 32, replace=False))
    assert error(recover(drawn @ x, drawn, method).x, x) < 1e-4


@pytest.mark.usefixtures("either_algorithm")
@pytest.mark.parametrize("method", [*EXACT, "lasso"])
def test_running_out_of_steps_is_no_convergence(method):
    a = gaussian(60, 150)
    with pytest.warns(RuntimeWarning, match="did not converge: after 3 steps"):
        result = recover(a @ sparse_signal(150, 8), a, method, max_steps=3)
    assert (result.converged, result.unique) == (False, False)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("a", [np.ones((2, 5)), np.zeros((2, 5)), np.array([[1.0], [1.0]])])
def test_measurements_that_no_signal_gives_are_no_convergence(method, a):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not recover([1, 2], a, method).converged


@pytest.mark.parametrize("method", EXACT)
def test_a_square_map_gives_back_any_signal(method):
    p, x = Projection(input_dim=48, dim=48, seed=0), sparse_signal(48, 48)
    assert error(recover(p(x), p, method).x, x) < 1e-5


def test_no_measurement_above_the_noise_gives_zero():
    for y, noise in [([0, 0], None), ([1, 1], 2)]:
        result = recover(y, gaussian(2, 5), noise=noise)
        assert result.unique
        assert not result.x.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": [1, 2]}, r"y has shape \(2,\), expected the 3 values"),
        ({"y": [1, np.nan, 2]}, r"y\[1\] is NaN"),
        ({"p": np.full((3, 6), np.inf)}, r"p\[0, 0\] is infinite"),
        ({"p": np.ones((3, 6), complex)}, "p is complex. Stack"),
        ({"p": LinearOperator((3, 6), lambda x: x[:3])}, "p has no adjoint"),
        ({"p": LinearOperator((3, 6), lambda x: x[:3], lambda y: np.r_[y, y][::-1])}, "adjoint"),
        ({"method": "cosamp"}, "method is 'cosamp'. Use one of: basis_pursuit, lasso, omp"),
        ({"noise": -1}, "noise is -1"),
        ({"penalty": 1}, "penalty is for the method lasso"),
        ({"sparsity": 1}, "sparsity is for the method omp"),
        ({"method": "omp", "sparsity": 4}, "sparsity is 4. Use an integer from 1 to 3"),
        ({"method": "lasso", "penalty": 1, "noise": 1}, "Keep one"),
        ({"basis": "bior2.2"}, "basis is 'bior2.2'. Use standard, dct, or an orthogonal wavelet"),
        ({"shape": (2, 2)}, r"shape \(2, 2\) has 4 values, but the map takes 6"),
        ({"shape": (1, 2, 3)}, r"Use \(length,\) or \(height, width\)"),
    ],
)
def test_bad_input_gets_an_error_that_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        recover(**{"y": [1, 2, 3], "p": gaussian(3, 6)} | options)
