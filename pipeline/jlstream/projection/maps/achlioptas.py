"""The achlioptas kind: a `dense` map whose entry is [√3, -√3, 0, 0, 0, 0] at below(w, 6)."""

import math

import numpy as np

from jlstream.arrays import Doubles
from jlstream.projection import bits
from jlstream.projection.maps.dense import DenseMap


class AchlioptasMap(DenseMap):
    """Entries of √3 and -√3 with chance 1/6 each, else 0 (Achlioptas, 2003)."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        faces = np.array([math.sqrt(3), -math.sqrt(3), 0, 0, 0, 0], np.float64)
        return faces.take(bits.below(drawn, 6).view(np.int64))
