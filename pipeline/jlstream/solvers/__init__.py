"""Sketched least squares and sparse recovery. The names in `__all__` are public."""

from jlstream.solvers.least_squares import lstsq
from jlstream.solvers.leverage import leverage_scores
from jlstream.solvers.measures import rip_lower_bound, subspace_stretch
from jlstream.solvers.recovery import recover
from jlstream.solvers.streaming import StreamingSketch

__all__ = [
    "StreamingSketch",
    "leverage_scores",
    "lstsq",
    "recover",
    "rip_lower_bound",
    "subspace_stretch",
]
