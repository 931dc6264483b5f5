"""Costs of row-by-row codes, against those of the decoded vectors."""

import numpy as np
import pytest

from jlstream.index import nibbles
from jlstream.index.nibbles import Nibbles
from tests.support.needs import need
from tests.support.sanitizers import sanitized


def compare_with_numpy():
    random = np.random.default_rng(0)
    for dim in [*range(1, 140), 1001, 20_000]:
        vectors = random.uniform(-1, 3, (30, dim)).astype(np.float32)
        query, places = random.standard_normal(dim, np.float32), random.integers(30, size=20)
        for products in (False, True):
            coded = Nibbles.empty(30, np.float32([[-1] * dim, [3] * dim]), products=products)
            coded.put(np.arange(30), vectors)
            decoded = np.floor(vectors[places].astype(np.float64) * 4) / 4 + 1 / 8
            exact = -decoded @ query if products else np.square(decoded - query).sum(axis=1)
            errors = coded.costs(query, places) - exact
            assert np.ptp(errors) < 0.01 * np.sqrt(dim)  # They differ by a term of the query.


@pytest.mark.parametrize("compiled", [True, False])
def test_costs_are_those_of_the_decoded_rows(monkeypatch, compiled):
    need(nibbles.COMPILED or not compiled, "the C extension is not built")
    monkeypatch.setattr(nibbles, "COMPILED", compiled)
    compare_with_numpy()


def fuzz_compiled():
    compare_with_numpy()
    coded = Nibbles.empty(5, np.float32([[0] * 6, [1] * 6]), products=False)
    for value in (0, np.nan, np.inf, 3e38, 1e-44):
        assert len(coded.costs(np.float32([value, 0, 0, 0, 0, value]), np.arange(5))) == 5
    for place in (-1, 5, 2**62):
        with pytest.raises(ValueError, match="places"):
            coded.costs(np.ones(6, np.float32), np.array([0, place]))


@pytest.mark.parametrize("define", ["-DNATIVE", "-DPORTABLE"])
def test_the_c_code_stays_within_its_arrays(tmp_path, define):
    done = sanitized(tmp_path, nibbles, "_nibbles", fuzz_compiled, define)
    assert done.returncode == 0, done.stderr
