"""What every segment of one index shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from jlstream.arrays import Matrix
from jlstream.options import Metric
from jlstream.projection import Projection, project_unchecked
from jlstream.store.settings import Settings


@dataclass(frozen=True)
class Space:
    """Stored vectors have `width` values, and `project` takes them to `dim`."""

    metric: Metric
    width: int
    dim: int
    project: Callable[[Matrix], Matrix]
    target_recall: float
    filtered: bool
    """Whether the store has indexed fields, and so expects selective filters."""

    @classmethod
    def of(cls, settings: Settings, projection: Projection) -> "Space":
        """Return the space of a store. One without originals holds projections already."""
        project = partial(project_unchecked, projection) if settings.keep_originals else _unchanged
        shape = settings.metric, settings.width, settings.dim
        return cls(*shape, project, settings.target_recall, bool(settings.indexed_fields))

    def distance(self, cost: float) -> float:
        """Return a cost as a Euclidean distance, or 0 under dot, where it is none."""
        if self.metric == "cosine":
            return math.sqrt(2 + 2 * cost)
        return cost if self.metric == "l2" else 0.0

    def rows_in(self, size: int, most: int) -> int:
        """Return how many stored vectors fit in `size` bytes: from 1 to `most`."""
        return max(1, min(most, size // (4 * self.width)))


def _unchanged(vectors: Matrix) -> Matrix:
    return vectors
