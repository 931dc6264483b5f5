"""Sketched least squares and sparse recovery. The names in `__all__` are public."""

from jlstream.solvers.least_squares import lstsq
from jlstream.solvers.leverage import leverage_scores
from jlstream.solvers.measures import rip_lower_bound, subspace_stretch
from jlstream.solvers.recovery import recover
from jlstream.solvers.streaming import StreamingSketch

# isort: split
# The types of results. Pickles name them here, so none may go or be renamed.
from jlstream.solvers.least_squares import Fit as Fit
from jlstream.solvers.measures import Stretch as Stretch
from jlstream.solvers.recovery import Recovery as Recovery

__all__ = [
    "StreamingSketch",
    "leverage_scores",
    "lstsq",
    "recover",
    "rip_lower_bound",
    "subspace_stretch",
]
