"""Pages of one query, where a deeper search finds points that a shallower one missed."""

import numpy as np
import pytest

from jlstream.batch import Batch
from tests.support.server import POINTS, result, site

NOISE = np.random.default_rng(0).standard_normal((4005, 32), np.float32)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with site(tmp_path_factory.mktemp("store"), store={"input_dim": 32}) as served:
        served.engine._background.stop()  # Or live recall would make searches work harder.
        served.engine._reader.misses = 0.5
        served.engine.write(Batch(range(4000), NOISE[5:]))
        yield served


@pytest.mark.parametrize("limit", [3, 10, 25])
def test_pages_never_repeat_within_100_hits(served, limit):
    missed = 0
    for query in [*NOISE[:5].tolist(), 7]:
        ids = []
        for offset in range(0, 100, limit):
            body = {"query": query, "offset": offset, "limit": min(limit, 100 - offset)}
            page = result(served.http.post(f"{POINTS}/query", json=body))["points"]
            assert page == sorted(page, key=lambda point: -point["score"])
            ids += [point["id"] for point in page]
        assert len(set(ids)) == len(ids) == 100
        body = {"query": query, "limit": 10, "params": {"exact": True}}
        best = result(served.http.post(f"{POINTS}/query", json=body))["points"]
        missed += any(point["id"] not in ids[:10] for point in best)
    assert missed or limit > 10
