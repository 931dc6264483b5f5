"""A signal with few non-zeros can be rebuilt after it was projected.

`decoder` poses the problem, hands it to `homotopy`, `primal_dual` or `matching_pursuit`, and asks
`uniqueness` whether to trust the answer. All see the map only as a `MeasurementOperator`. Basis
pursuit and Lasso follow the homotopy while the support is small, and then turn to `primal_dual`.
"""

from jlstream.solvers.recovery.decoder import Recovery, recover

__all__ = ["Recovery", "recover"]  # Released pickles name both here.
