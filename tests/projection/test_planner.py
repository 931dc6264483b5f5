import json
import re

import numpy as np
import pytest
from sklearn.random_projection import johnson_lindenstrauss_min_dim

from jlstream import plan
from jlstream.projection.laws import law_of


def dims(planned):
    return {rule.name: rule.dim for rule in planned.rules}


@pytest.mark.parametrize(
    ("request_", "dim", "status"),
    [
        ({}, 334, "theorem"),
        ({"eps": 0.2, "kind": "hadamard", "input_dim": 768}, 231, "model"),
        ({"eps": 0.5, "points": 10**6}, 602, "theorem"),
        ({"eps": 0.5, "points": 10**6, "kind": "dct", "input_dim": 1536}, 397, "model"),
    ],
)
def test_reference_values(request_, dim, status):
    planned = plan(delta=0.01, **request_)
    assert (planned.dim, planned.status, planned.warning) == (dim, status, None)


@pytest.mark.parametrize("kind", ["gaussian", "hadamard"])
def test_dim_is_the_least_that_meets_the_request_and_gives_its_eps_back(kind):
    rng = np.random.default_rng(0)
    for _ in range(40):
        eps, delta = rng.uniform(0.2, 0.95), 10 ** rng.uniform(-4, -0.3)
        input_dim = int(rng.integers(900, 3000))
        dim = plan(eps, delta, kind, input_dim).dim
        meets = [law_of(kind, input_dim, less).outside(eps) <= delta for less in range(1, dim + 1)]
        assert meets.index(True) == dim - 1
        assert plan(delta=delta, kind=kind, input_dim=input_dim, dim=dim).eps <= eps


def test_textbook_bounds_stand_beside_the_exact_laws():
    assert dims(plan(0.2, input_dim=768)) == {
        "chi-squared law": 334,
        "beta law (hadamard, dct)": 231,
        "tail bound": 1060,
    }
    found = dims(plan(0.5, points=10**6))
    assert (found["existence"], found["high probability"], found["finite set"]) == (885, 1327, 774)
    # scikit-learn rounds down, which falls short of the bound.
    assert found["Dasgupta-Gupta"] == johnson_lindenstrauss_min_dim(10**6, eps=0.5) + 1


def test_bounds_are_theorems_only_for_the_kinds_they_were_proved_for():
    assert [rule.status for rule in plan(kind="rademacher").rules] == ["model", "theorem"]
    assert {rule.status for rule in plan(kind="hadamard", input_dim=768).rules} == {"model"}


@pytest.mark.parametrize(("kind", "eps"), [("gaussian", 0.368), ("hadamard", 0)])
def test_when_no_reduction_will_do_it_says_what_can_be_had(kind, eps):
    planned = plan(0.01, kind=kind, input_dim=100)
    assert (planned.dim, planned.eps) == (100, pytest.approx(eps, abs=1e-3))
    assert "No reduction" in planned.warning
    assert f"{plan(kind=kind, input_dim=100, dim=50).eps:.3g} at dim 50" in planned.warning


def test_a_dim_too_small_for_any_promise_says_so():
    planned = plan(dim=2)
    assert planned.eps > 1 and "Raise dim" in planned.warning


@pytest.mark.parametrize("input_dim", [None, 1, 2, 2**62])
@pytest.mark.parametrize("kind", ["gaussian", "hadamard"])
def test_extreme_requests_get_an_answer(kind, input_dim):
    planned = plan(1e-6, 1e-100, kind, input_dim, points=2**62)
    assert planned.dim >= min(input_dim or 10**14, 10**14)
    json.dumps(planned.as_dict(), allow_nan=False)


def test_memory_follows_from_dim():
    planned = plan(dim=101, input_dim=768, points=1000)
    assert planned.memory == {"originals": 3_072_000, "projected": 404_000, "codes": 51_000}


def test_measurements_for_sparse_signals():
    planned = plan(0.4, input_dim=4096, sparsity=20)
    assert (planned.dim, planned.status) == (213, "model")
    assert dims(planned)["isometry of order 20"] == 219_102
    assert dims(planned)["isometry of order 20, by supports"] == 126_441
    assert dims(planned)["isometry of order 40"] == 438_203
    assert "No reduction" in plan(input_dim=10, sparsity=9).warning


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"eps": 1.5}, "eps is 1.5"),
        ({"eps": 0}, "eps is 0"),
        ({"eps": float("nan")}, "eps is nan"),
        ({"eps": 1e-30}, "eps is 1e-30"),
        ({"eps": "0.1"}, "eps is '0.1'"),
        ({"delta": 1}, "delta is 1"),
        ({"points": 1}, "points is 1"),
        ({"kind": "pca"}, "kind is 'pca'"),
        ({"dim": 20, "input_dim": 10}, "dim is 20, above input_dim (10)"),
        ({"dim": 20, "eps": 0.1}, "dim is 20, beside eps 0.1"),
        ({"sparsity": 5}, "input_dim is missing"),
        ({"sparsity": 5, "input_dim": 4}, "sparsity is 5, above input_dim (4)"),
    ],
)
def test_a_bad_request_is_quoted(request_, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        plan(**request_)
