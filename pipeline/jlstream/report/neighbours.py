"""How well nearest neighbours survive a map: recall, and errors of classification."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows
from jlstream.options import Metric

K = 10  # As in `target_recall` and the live recall.
CANDIDATES = 100
# Queries and tests are each compared with the whole sample, for every dim and seed.
_MOST_QUERIES = 200
_MOST_TESTS = 500
_TIE = 1e-12


def costs(points: Matrix | Doubles, queries: Rows, metric: Metric) -> Doubles:
    """Return how far each point is from each query, up to a constant a query.

    Unless the metric is dot, `points` must be centred: only then does the expanded square keep
    its digits.
    """
    products = points[queries] @ points.T
    far = -products if metric == "dot" else np.vecdot(points, points) / 2 - products
    return far.astype(np.float64, copy=False)


class RecallTrial:
    """Some points search all the others."""

    def __init__(self, points: Matrix, metric: Metric) -> None:
        self._metric = metric
        self.queries = _spread(np.arange(len(points)), _MOST_QUERIES)
        self.k = min(K, len(points) - 1)
        self._candidates = min(CANDIDATES, len(points) - 1)
        exact = self._costs(points.astype(np.float64))
        limit = np.partition(exact, self.k - 1)[:, self.k - 1, None]
        self._true = exact <= limit + _TIE * np.abs(limit)  # Any point as near as the k-th counts.

    def recall(self, projected: Matrix) -> tuple[float, float]:
        """Return the recall of the projections alone, and after rescoring their candidates."""
        order = np.argpartition(self._costs(projected), [self.k - 1, self._candidates - 1])
        true = np.take_along_axis(self._true, order[:, : self._candidates], axis=1)
        rescored = true.sum(axis=1).clip(max=self.k)
        return float(true[:, : self.k].mean()), float(rescored.mean() / self.k)

    def _costs(self, points: Matrix | Doubles) -> Doubles:
        far = costs(points, self.queries, self._metric)
        far[np.arange(len(far)), self.queries] = np.inf
        return far


class LabelTrial:
    """Each held-out point takes the label of its nearest neighbour among the labelled rest."""

    def __init__(self, labels: Sequence[str | None], metric: Metric) -> None:
        self._metric = metric
        members = defaultdict(list)
        for at, label in enumerate(labels):
            if label is not None:
                members[label].append(at)
        self._classes = np.full(len(labels), -1)
        for number, places in enumerate(members.values()):
            self._classes[places] = number
        held_out = [at for places in members.values() for at in _held_out(places)]
        self.tests = _spread(np.array(sorted(held_out), np.int64), _MOST_TESTS)
        self._known = np.setdiff1d(np.flatnonzero(self._classes >= 0), self.tests)

    def errors(self, points: Matrix | Doubles) -> int:
        """Return how many held-out points get a wrong label."""
        nearest = costs(points, self.tests, self._metric)[:, self._known].argmin(axis=1)
        guesses = self._classes[self._known[nearest]]
        return int(np.count_nonzero(guesses != self._classes[self.tests]))


def _held_out(places: list[int]) -> list[int]:
    """Every tenth point of a label; of a label with two to nine, the last."""
    return places[9::10] or places[1:][-1:]


def _spread(places: Rows, most: int) -> Rows:
    """Thin by a fixed random draw, since even steps could fall in with the data's own period."""
    return np.sort(np.random.default_rng(0).permutation(places)[:most])
