"""The kinds of map, a file each. What a seed gives is fixed for good.

Each file's docstring defines version 1 of its kind, from d = input_dim to k = dim. Indices start at
0, and ⌊·⌋ rounds down. Stream t is the 64-bit words of
`numpy.random.Philox(key=seed + t * 2**64).random_raw()`. The definitions share these terms:

- *Sign rows* of length m each take the next ⌈m/64⌉ words of stream 1. Sign i is -1 if bit i mod 64
  of the row's word ⌊i/64⌋ is set, else 1.
- The *sample* gives coordinate i word i of stream 2. It keeps the k with the least words, in
  ascending order of i, times √(d/k).
- below(w, m) is ⌊⌊w/2³²⌋ · m / 2³²⌋, and normal(w) is Φ⁻¹((⌊w/2¹²⌋ + ½) / 2⁵²).
- The *fingerprint* is the first 16 hex digits of the SHA-256 of the text
  `1 KIND INPUT_DIM DIM NONZEROS` and a space, then four little-endian words of stream 0. NONZEROS
  is 0 for kinds without it.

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
