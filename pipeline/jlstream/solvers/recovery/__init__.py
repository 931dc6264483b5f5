"""A signal with few non-zeros can be rebuilt from its projection.

`decoder` poses the problem, hands it to `homotopy`, `primal_dual` or `matching_pursuit`, and asks
`uniqueness` whether to trust the answer. All see the map only as a `MeasurementOperator`.
"""

from jlstream.solvers.recovery.decoder import Recovery, recover

__all__ = ["Recovery", "recover"]  # Released pickles name both here.
