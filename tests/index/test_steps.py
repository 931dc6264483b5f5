"""The small steps of a search, in C and in NumPy, against plain Python."""

import math
from itertools import accumulate

import numpy as np
import pytest

from jlstream.index import steps
from jlstream.store.rows import Frame
from tests.support.needs import need
from tests.support.sanitizers import sanitized


def framing():
    random = np.random.default_rng(0)
    for width in [*range(1, 40), 785]:
        for size in (0, 1e-30, 1, 1e30):
            query = (size * random.standard_normal(width)).astype(np.float32)
            frame = Frame(random.standard_normal(width), 3.0, unit=bool(width % 2))
            expected = frame.apply(query[None])[0]
            expected *= min(1, 1000 / math.hypot(*expected))
            np.testing.assert_allclose(steps.framed(query, frame), expected, 1e-6, 1e-9)


def counting():
    random = np.random.default_rng(1)
    for count in range(3, 200):
        costs, margin = random.integers(-20, 20, count).astype(np.float32), count % 7
        assert steps.within(costs, margin) == sum(costs <= sorted(costs)[2] + margin)


def ranking():
    random = np.random.default_rng(2)
    for count in [*range(70), 500]:
        for dtype in (np.float32, np.float64):
            costs = random.integers(-20, 20, count).astype(dtype)
            order = sorted(range(count), key=costs.__getitem__)
            for most in (1, 10, 64, 65, 10**12):
                assert steps.lowest(costs, most).tolist() == order[:most]
    misleading = np.arange(4000.0) % 8 + np.arange(4000) / 4000  # The sample has all the lowest.
    assert steps.lowest(misleading, 400).tolist() == list(range(0, 3200, 8))


def thinning():
    random = np.random.default_rng(3)
    for count in range(200):
        places = (random.integers(1 + count // 2, size=count) << count % 40).tolist()
        firsts, most = sorted(set(places), key=places.index), int(random.integers(1, 100))
        assert steps.distinct(np.array(places, np.int64), most).tolist() == firsts[:most]


def finding_the_late():
    random = np.random.default_rng(4)
    for trial in range(100):
        costs, last = random.integers(9, size=12).astype(np.float32), trial % 12
        homes = random.integers(12, size=(1 + trial % 2, 50), dtype=np.uint16)
        places, chosen = random.integers(50, size=30), random.integers(30, size=trial % 11)
        late = [all(costs[homes[:, places[at]]] > costs[last]) for at in chosen]
        assert steps.beyond(costs, last, homes, places, chosen) == sum(late)


def marking():
    random = np.random.default_rng(5)
    for count in range(200):
        mask = random.random(count) < count % 5 / 4
        assert steps.marked(mask, sum(mask)).tolist() == [at for at in range(count) if mask[at]]


def tallying():
    random = np.random.default_rng(6)
    for count in range(100):
        homes, mask = random.integers(0, 7, count, np.uint16), random.random(count) < 0.5
        step, order = 1 + count % 4, random.permutation(7)
        sampled = [homes[at] for at in range(0, count, step) if mask[at]]
        sizes = [step * sampled.count(home) for home in range(7)]
        found = steps.tally(homes, mask, step, 7)
        assert found.tolist() == sizes
        assert steps.running(found, order).tolist() == list(accumulate(sizes[at] for at in order))


CHECKS = [marking, tallying, framing, counting, ranking, thinning, finding_the_late]


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("compiled", [True, False])
def test_a_step_agrees_with_plain_python(monkeypatch, compiled, check):
    need(steps.COMPILED or not compiled, "the C extension is not built")
    monkeypatch.setattr(steps, "COMPILED", compiled)
    check()


def fuzz_compiled():
    for check in CHECKS:
        check()
    assert steps.marked(np.ones(99, bool), 2).tolist() == [0, 1]
    odd = np.float32([np.nan, np.inf, 1, np.nan, -np.inf])
    assert sorted(steps.lowest(odd, 9)) == [0, 1, 2, 3, 4]
    assert steps.within(odd, 1) == 3
    with pytest.raises(ValueError, match="sizes"):
        steps.framed(odd, Frame(np.zeros(4)))
    for home, length, step in [(3, 4, 1), (0, 5, 1), (0, 4, 0)]:
        with pytest.raises(ValueError, match="places"):
            steps.tally(np.full(4, home, np.uint16), np.ones(length, bool), step, 3)
    for at in (-1, 3):
        with pytest.raises(ValueError, match="places"):
            steps.running(np.arange(3), np.array([at]))
    for last, home, place, at in np.vstack([np.eye(4) * 5, -np.eye(4)]).astype(int):
        homes = np.full((2, 5), home).astype(np.uint16)
        with pytest.raises(ValueError, match="places"):
            steps.beyond(odd, last, homes, np.full(5, place), np.array([at]))


def test_the_c_code_stays_within_its_arrays(tmp_path):
    done = sanitized(tmp_path, steps, "_steps", fuzz_compiled)
    assert done.returncode == 0, done.stderr
