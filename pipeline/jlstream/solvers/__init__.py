"""A map that keeps distances also keeps subspaces and sparse vectors, and so can solve problems.

`least_squares/` rests on the first and `recovery/` on the second. The names in `__all__` are
public.
"""

from jlstream.solvers.least_squares import lstsq
from jlstream.solvers.least_squares.leverage import leverage_scores
from jlstream.solvers.least_squares.streaming import StreamingSketch
from jlstream.solvers.measures import rip_lower_bound, subspace_stretch
from jlstream.solvers.recovery import recover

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
