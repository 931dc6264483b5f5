"""A map is a pure function of its kind, input_dim, dim and seed, so nothing is trained or stored.

`Projection` checks its input and applies one of `maps/`. `laws` says how far a map moves
distances, `planner` chooses dim from that, and `verify` checks a map on given points.
"""

from jlstream.projection.bounds import Rule
from jlstream.projection.from_options import choose
from jlstream.projection.native.kernel import kernel_name
from jlstream.projection.planner import Plan, plan
from jlstream.projection.projection import Projection, hadamard_arrays, project_unchecked

__all__ = [
    "Plan",
    "Projection",
    "Rule",
    "choose",
    "hadamard_arrays",
    "kernel_name",
    "plan",
    "project_unchecked",
]
