"""The kinds of map, a file each. What a seed gives is fixed for good: see docs/maps.md.

A new kind is a `LinearMap` here, an entry in `MAPS`, and a name in `jlstream.options.Kind`.
"""

from collections.abc import Callable

from jlstream.options import Kind
from jlstream.projection.maps.achlioptas import AchlioptasMap
from jlstream.projection.maps.base import LinearMap
from jlstream.projection.maps.dct import DctMap
from jlstream.projection.maps.fjlt import FjltMap
from jlstream.projection.maps.gaussian import GaussianMap
from jlstream.projection.maps.hadamard import HadamardMap
from jlstream.projection.maps.rademacher import RademacherMap

MAPS: dict[Kind, Callable[[int, int, int], LinearMap]] = {
    "hadamard": HadamardMap,
    "dct": DctMap,
    "fjlt": FjltMap,
    "gaussian": GaussianMap,
    "rademacher": RademacherMap,
    "achlioptas": AchlioptasMap,
}
"""Each takes input_dim, dim and seed. `Projection` makes a `SparseMap` itself: it takes more."""
