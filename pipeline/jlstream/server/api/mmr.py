"""Maximal marginal relevance (Carbonell and Goldstein, 1998): near hits that differ."""

from collections.abc import Sequence

import numpy as np

from jlstream.options import Metric
from jlstream.server.api.selection import unit
from jlstream.server.backend import BackendPoint

MAX_CANDIDATES = 1024
"""Each pick is compared with every candidate, so the work grows as the square of this."""


def diversify(
    hits: Sequence[BackendPoint], count: int, diversity: float, metric: Metric
) -> list[BackendPoint]:
    """Pick `count` of `hits`, which come best first and with their vectors.

    Each pick has the most (1 - diversity)·relevance - diversity·(likeness to an earlier pick).
    Under l2 both are minus the squared distance, as in Qdrant.
    """
    if not hits:
        return []
    stacked = np.array([hit.vector for hit in hits], np.float32)
    vectors = (unit(stacked) if metric == "cosine" else stacked).astype(np.float64)
    scores = np.array([hit.score for hit in hits])
    worth = (1 - diversity) * (-(scores**2) if metric == "l2" else scores)
    likeness = np.full(len(hits), -np.inf)
    picks = [0]
    while len(picks) < min(count, len(hits)):
        last = vectors[picks[-1]]
        latest = -np.square(vectors - last).sum(axis=1) if metric == "l2" else vectors @ last
        np.maximum(likeness, latest, out=likeness)
        worth[picks[-1]] = -np.inf
        picks.append(int(np.argmax(worth - diversity * likeness)))
    return [hits[pick] for pick in picks]
