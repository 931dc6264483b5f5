import numpy as np
import pytest
from scipy import stats

from jlstream.projection.laws import law_of


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (law_of("gaussian", 768, 100), stats.chi2(100, scale=1 / 100)),
        (law_of("sparse", 768, 3), stats.chi2(3, scale=1 / 3)),
        (law_of("hadamard", None, 40), stats.chi2(40, scale=1 / 40)),
        (law_of("hadamard", 768, 256), stats.beta(128, 256, scale=3)),
        (law_of("dct", 11, 10), stats.beta(5, 0.5, scale=1.1)),
    ],
)
def test_a_law_agrees_with_scipy(law, reference):
    ratios, shares = np.linspace(-0.5, 4, 38), np.array([1e-9, 0.01, 0.5, 0.99])
    np.testing.assert_allclose(law.cdf(ratios), reference.cdf(ratios), atol=1e-12)
    np.testing.assert_allclose(law.quantile(shares), reference.ppf(shares))
    assert type(law.cdf(1.0)) is type(law.quantile(0.5)) is float
    assert law.outside(0.3) == pytest.approx(reference.cdf(0.7) + reference.sf(1.3))
    for delta in (0.5, 1e-6, 1e-20):
        assert law.outside(law.eps_for(delta)) <= delta < law.outside(law.eps_for(delta) * 0.999)


def test_only_proved_laws_are_theorems():
    statuses = {kind: law_of(kind, 100, 10).status for kind in ("gaussian", "hadamard", "sparse")}
    assert statuses == {"gaussian": "theorem", "hadamard": "model", "sparse": "model"}


def test_a_rotation_is_a_point_mass():
    law = law_of("hadamard", 100, 100)
    assert (law.outside(1e-9), law.eps_for(1e-9), law.quantile(0.01)) == (0, 0, 1)
    assert (law.cdf(0.999), law.cdf(1.0), law.status) == (0, 1, "theorem")
