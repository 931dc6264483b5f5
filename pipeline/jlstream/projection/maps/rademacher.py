"""The rademacher kind: a `dense` map whose entry is [1, -1] at below(w, 2)."""

import numpy as np

from jlstream.arrays import Doubles
from jlstream.projection import bits
from jlstream.projection.maps.dense import DenseMap


class RademacherMap(DenseMap):
    """Entries of 1 and -1."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        return np.array([1.0, -1.0]).take(bits.below(drawn, 2).view(np.int64))
