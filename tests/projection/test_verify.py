import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jlstream import Projection
from jlstream.projection import verify as module
from jlstream.projection.verify import verify
from tests.support.maps import normal


def all_ratios(vectors, projection):
    return pdist(projection(vectors), "sqeuclidean") / pdist(vectors, "sqeuclidean")


@pytest.mark.parametrize("block", [2, 7, 1024])
@pytest.mark.parametrize("offset", [0, 1e5])
def test_blocks_agree_with_subtracting_every_pair(block, offset, monkeypatch):
    monkeypatch.setattr(module, "BLOCK_ROWS", block)
    vectors = normal(57, 40)
    vectors[::2] += offset  # Two clusters far apart, which no centring brings to the origin.
    projection = Projection(input_dim=40, dim=15, seed=1)
    ratios = all_ratios(vectors, projection)
    worst = np.abs(ratios - 1).argmax()
    verdict = verify(vectors, projection, 0.4)
    assert (verdict.pairs, verdict.outside) == (len(ratios), np.sum(np.abs(ratios - 1) > 0.4))
    assert [verdict.worst.first, verdict.worst.second] == [i[worst] for i in np.triu_indices(57, 1)]
    assert verdict.worst.ratio == pytest.approx(ratios[worst], rel=1e-7)
    assert not verdict.holds


def test_duplicates_have_no_ratio():
    projection = Projection(input_dim=1, seed=1)
    verdict = verify(np.array([[0], [-0.0], [2], [0], [2]], np.float32), projection, 0.1)
    assert (verdict.holds, verdict.pairs, verdict.worst) == (True, 1, module.PairRatio(0, 2, 1.0))
    verdict = verify(np.ones((5000, 1), np.float32), projection, 0.1)
    assert (verdict.holds, verdict.pairs, verdict.worst) == (True, 0, None)


def test_redrawing_finds_a_map_that_holds_and_does_so_again():
    vectors, first = normal(30, 200), Projection("gaussian", input_dim=200, dim=70, seed=1)
    verdict = verify(vectors, first, 0.45, tries=200)
    assert verdict.holds and verdict.tries > 1 and verdict.pairs == 435
    assert np.abs(all_ratios(vectors, verdict.projection) - 1).max() <= 0.45
    assert verify(vectors, first, 0.45, tries=verdict.tries) == verdict


def test_when_tries_run_out_the_last_map_is_checked_in_full(monkeypatch):
    monkeypatch.setattr(module, "BLOCK_ROWS", 4)
    verdict = verify(normal(30, 50), Projection(input_dim=50, dim=2, seed=1), 0.1, tries=3)
    assert (verdict.holds, verdict.tries, verdict.pairs) == (False, 3, 435)


def test_memory_does_not_grow_with_the_pairs():
    vectors = normal(6000, 8)  # All the ratios at once would take 144 MB.
    tracemalloc.start()
    verdict = verify(vectors, Projection(input_dim=8, seed=1), 0.1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert verdict.holds and verdict.pairs == 6000 * 5999 // 2
    assert peak < 80e6
