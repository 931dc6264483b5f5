"""How far a search goes, from the recall that is asked for. Nothing here is learnt from the data.

Lists are scanned in the order of a key: their centroid's cost. Each shows how far below its key
its best row lies, and those gaps have a mean and a deviation that are the query's own. The scan
stops when the next list would need a gap `margin` deviations past the mean to hold a hit. So
a query among clear clusters stops after a few lists, and one in noise reads them all.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

from jlstream.options import Metric

LEAST_K = 10
"""Fewer hits are the first of this many, so that short pages agree with each other."""

LEAST_LISTS = 6  # With fewer gaps, the deviation is too often too small.

L2_REACH = 0.05
"""A list's key is lowered by this times its radius and the distance to the nearest centroid.

That is just enough to part lists at one distance: the wide one holds the rows of other places.
"""

DOT_REACH = 0.6
"""Under dot a wide list reaches further, so its key is lowered by this share of its radius.

Of 0, 0.3, 0.6 and 1, it served the worst of Fashion-MNIST, WordNet and clustered vectors best.
"""

# The margins are fitted on WordNet, which needs more than Fashion-MNIST, token vectors, noise or
# sparse rows do. `make bench ARGS=recall` checks them.
_MARGIN = 3.0
_MARGIN_A_LOG_MISS = 0.9  # About Gumbel's law of the least of many rows, which would give 0.78.
_MARGIN_A_LOG_K = 0.4  # One miss is a smaller share of more hits.
_LEAST_MARGIN = 1.0
_FIRST_MARGIN = 2.2  # More for the best hit. Without it, near copies of one row gave 0.98.
_DOT_MARGIN = 1.2  # More under dot. Without it, clustered vectors gave 0.986.


class Effort(NamedTuple):
    """A row is rescored while its estimate, less `z` standard errors, may be among the k best.

    `margin` guards the k-th hit, and `first_margin` the best.
    """

    k: int
    z: float
    margin: float
    first_margin: float


def band_errors(misses: float) -> float:
    """Return the z at which a share `misses` of exact costs lie outside their bands."""
    return -NormalDist().inv_cdf(misses / 2)


@lru_cache(maxsize=256)
def effort_for(k: int, misses: float, metric: Metric) -> Effort:
    """Return the effort that loses about a share `misses` of the k nearest."""
    margin = (
        _MARGIN + _MARGIN_A_LOG_MISS * math.log(0.01 / misses) + _DOT_MARGIN * (metric == "dot")
    )
    kth_margin = margin - _MARGIN_A_LOG_K * math.log(max(1, k / LEAST_K))
    return Effort(k, band_errors(misses), max(_LEAST_MARGIN, kth_margin), margin + _FIRST_MARGIN)
