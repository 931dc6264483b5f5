"""Inverted lists: which lists a row goes to, and which a query looks in."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Matrix, Rows, Vector
from jlstream.index.codes import Pause, kmeans, nearest, pairwise_distances
from jlstream.index.nibbles import Nibbles

Homes = NDArray[np.uint16]
"""The list of each place, shape (1, places); or (2, places) where each is in two lists."""

_RUNNERS_UP = 6


class Aimed(NamedTuple):
    """A query in a part's frame, before and after the map."""

    whole: Vector
    projected: Vector


class Assigner:
    """Lists trained on a sample of rows, whole or projected."""

    def __init__(self, sample: Matrix, count: int, pause: Pause) -> None:
        self.centroids = kmeans(sample, count, pause)
        self._between = pairwise_distances(self.centroids)

    def homes(self, vectors: Matrix) -> Homes:
        """Return each row's nearest list, and a second for the queries that miss the first.

        Those queries lie along the row's offset from its centroid. So the second centroid is a
        near one whose offset is about orthogonal to that, as in ScaNN's SOAR.
        """
        costs, lists = nearest(vectors, self.centroids, 1 + _RUNNERS_UP, products=False)
        first, others = costs[:, :1], costs[:, 1:]
        overlaps = (first + others - self._between[lists[:, :1], lists[:, 1:]]) / 2
        second = 1 + (others + np.square(overlaps) / np.maximum(first, 1e-12)).argmin(axis=1)
        return np.stack([lists[:, 0], lists[np.arange(len(lists)), second]]).astype(np.uint16)


@dataclass(frozen=True)
class Lists:
    """The centroids are coded too, since ranking them is bound by memory."""

    centroids: Nibbles
    homes: Homes

    @classmethod
    def of(cls, centroids: Matrix, homes: Homes, *, products: bool) -> "Lists":
        """Return the lists with these centroids."""
        ranges = np.stack([centroids.min(axis=0), centroids.max(axis=0)])
        coded = Nibbles.empty(len(centroids), ranges, products=products)
        coded.put(np.arange(len(centroids)), centroids)
        return cls(coded, homes)

    def __len__(self) -> int:
        return len(self.centroids.bases)

    def costs(self, query: Aimed) -> Vector:
        """Return a cost for each list: the lower, the more promising."""
        whole = self.centroids.grid.shape[1] > len(query.projected)
        return self.centroids.costs(query.whole if whole else query.projected, self._every)

    @cached_property
    def _every(self) -> Rows:
        return np.arange(len(self))
