"""The gaussian kind: a `dense` map whose entry is normal(w)."""

from jlstream.arrays import Doubles
from jlstream.projection import bits
from jlstream.projection.maps.dense import DenseMap


class GaussianMap(DenseMap):
    """Normal entries."""

    def _entries(self, drawn: bits.Words) -> Doubles:
        return bits.normals(drawn)
