import numpy as np
import pytest
from scipy import stats

from jlstream import Projection
from jlstream.monitor import Recall, RecallMeter
from jlstream.monitor.recall import QUERIES
from tests.support.monitor import Clock, normal


class Searches:
    """Exact search, and search by projected distance alone, each taking `seconds`."""

    def __init__(self, points, dim, seconds=0.0):
        self.points, self.seconds, self.asked = points, seconds, []
        self.map = Projection(input_dim=points.shape[1], dim=dim, seed=1)
        self.clock = Clock()
        self.meter = RecallMeter(clock=self.clock)

    def nearest(self, query, k):
        return np.linalg.norm(self.map(self.points - query), axis=1).argsort()[:k]

    def search(self, query, k):
        return np.sort(self.costs(query)[self.nearest(query, k)])

    def exact(self, query, k):
        self.asked.append(query)
        self.clock.now += self.seconds
        return np.sort(self.costs(query))[:k]

    def costs(self, query):
        return np.linalg.norm(self.points - query, axis=1).astype(np.float64)

    def measure(self, stored=None, wait=1.0):
        self.clock.now += wait
        self.meter.measure(lambda: stored, self.search, self.exact)
        return self.meter.report()


def test_recall_is_the_overlap_with_exact_search():
    searches, shares = Searches(normal(500, 32), 16), []
    for query in normal(50, 32, seed=1):
        searches.meter.offer(query[None], 10)
        recall = searches.measure()
        true = searches.costs(query).argsort()[:10]
        shares.append(np.isin(true, searches.nearest(query, 10)).mean())
    assert recall.queries == 50
    assert recall.value == pytest.approx(np.mean(shares))
    assert 0 < recall.low < recall.value < recall.high < 0.7


def test_a_stored_vector_earns_nothing_for_finding_itself():
    searches = Searches(normal(500, 32), 16)
    stored = searches.points[0]
    true = searches.costs(stored).argsort()[1:11]
    assert searches.measure(stored).value == np.isin(true, searches.nearest(stored, 11)).mean()


@pytest.mark.parametrize("points", [np.ones((50, 32), np.float32), normal(3, 32)])
def test_ties_and_small_stores_lose_nothing(points):
    assert Searches(points, 2).measure(points[0]).value == 1


def test_nothing_to_find_gives_no_recall():
    searches = Searches(normal(1, 32), 2)
    assert searches.measure() is None
    assert searches.measure(searches.points[0]) is None


def test_a_users_query_goes_first_and_is_copied():
    searches, query = Searches(normal(50, 32), 16), np.ones(32, np.float32)
    searches.meter.offer(query[None], 10)
    query[:] = 0
    searches.measure(searches.points[0])
    searches.measure(searches.points[1])  # No stand-in dilutes users' queries while they come.
    searches.measure(searches.points[0], wait=60)
    np.testing.assert_array_equal(searches.asked, [np.ones(32), searches.points[0]])


def test_it_measures_the_k_that_users_ask_for():
    searches, hits = Searches(normal(500, 32), 16), []
    assert searches.measure(searches.points[0]).k == 10
    for query in normal(40, 32, seed=1):
        searches.meter.offer(query[None], 1)
        recall = searches.measure()
        hits.append(searches.costs(query).argmin() == searches.nearest(query, 1)[0])
    assert (recall.k, recall.queries, recall.value) == (1, 40, pytest.approx(np.mean(hits)))


def test_measuring_takes_a_hundredth_of_the_time():
    searches = Searches(normal(50, 32), 16, seconds=0.2)
    while searches.clock.now < 1000:
        searches.measure(searches.points[0], wait=0.1)
    assert 45 <= len(searches.asked) <= 50


def test_only_the_latest_queries_count_and_an_idle_store_is_then_left_alone_longer():
    searches = Searches(normal(20, 8), 8)
    for _ in range(QUERIES + 20):
        recall = searches.measure(searches.points[0])
    assert recall.queries == QUERIES
    searches.measure(searches.points[0], wait=0.1)
    assert len(searches.asked) == QUERIES + 20


@pytest.mark.parametrize(("hits", "count"), [(0, 1), (7, 20), (200, 200)])
def test_the_interval_is_wilsons(hits, count):
    recall = Recall.of([1.0] * hits + [0.0] * (count - hits))
    expected = stats.binomtest(hits, count).proportion_ci(method="wilson")
    assert (recall.low, recall.high) == pytest.approx(expected, abs=1e-6)
    assert recall.as_dict()["value"] == hits / count
