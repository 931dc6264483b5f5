"""The orthogonal maps treat the hardest inputs as a random rotation does."""

import numpy as np
import pytest
from scipy import stats

from jlstream import Projection
from jlstream.projection.laws import law_of
from tests.support.maps import hard_inputs, normal, squared_lengths

LENGTHS = [129, 384, 511, 513, 768, 784, 1024, 1025, 1536, 2047, 4096]


@pytest.mark.parametrize("kind", ["hadamard", "dct"])
@pytest.mark.parametrize("input_dim", [1, 2, 3, 15, 16, 384, 1025, 2047, 2**20 - 1, 2**20])
def test_at_full_dim_the_map_is_a_rotation(kind, input_dim):
    project = Projection(kind, input_dim=input_dim, dim=input_dim, seed=1)
    vector = normal(input_dim)
    rotated = project(vector)
    assert squared_lengths(rotated) == pytest.approx(squared_lengths(vector), rel=3e-6)
    assert np.abs(project.adjoint(rotated) - vector).max() < 2e-5


@pytest.mark.parametrize("input_dim", LENGTHS)
def test_hadamard_distorts_hard_inputs_no_more_than_a_gaussian_map(input_dim):
    """Sampling k of the d mixed coordinates gives a variance known from their fourth moment."""
    vectors, seeds = hard_inputs(input_dim), range(300)
    maps = (Projection(input_dim=input_dim, dim=input_dim, seed=seed) for seed in seeds)
    fourth = np.mean([squared_lengths(project(vectors) ** 2) for project in maps], axis=0)
    spread = (input_dim * fourth.max() - 1) / 2  # 1 for normal coordinates.
    assert spread < 1.03 + 4 * np.sqrt(6 / input_dim / len(seeds))
    dim = input_dim // 8
    assert spread * (input_dim - dim) / (input_dim - 1) < 1  # A share of the Gaussian's 2 / dim.


@pytest.mark.parametrize("kind", ["hadamard", "dct"])
@pytest.mark.parametrize(("input_dim", "dim"), [(384, 192), (768, 64), (1025, 256), (2047, 128)])
def test_the_beta_model_fits_hard_inputs(kind, input_dim, dim):
    vectors, law = hard_inputs(input_dim), law_of(kind, input_dim, dim)
    maps = (Projection(kind, input_dim=input_dim, dim=dim, seed=seed) for seed in range(400))
    ratios = np.array([squared_lengths(project(vectors)) for project in maps])
    assert min(stats.kstest(column, law.cdf).pvalue for column in ratios.T) > 1e-5
