"""Whether the measurements single out a sparse answer."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from jlstream.arrays import Doubles, Rows
from jlstream.solvers.recovery.operators import MeasurementOperator

_MAX_ENTRIES = 1 << 20
"""A support whose columns hold more values goes through LSQR."""
_PROBES = 3
"""One random vector may be nearly orthogonal to a column by chance. Three hardly all are."""


def doubt_about(operator: MeasurementOperator, x: Doubles) -> str | None:
    """Return why another signal as sparse as `x` may have the same image, or None.

    Two signals of s non-zeros differ in at most 2s places, so a map in general position tells
    them apart when 2s ≤ dim. Aliasing and hash collisions break general position: they show as
    a dependence among the support's columns, or another column in their span.
    """
    support = np.flatnonzero(x)
    if 2 * len(support) > operator.dim and operator.dim < operator.input_dim:
        return f"it has {len(support)} non-zeros, more than half of the {operator.dim} measurements"
    if len(support) and _confounded(operator, support):
        return "the map cannot tell some of its non-zeros from other places"
    return None


def _confounded(operator: MeasurementOperator, support: Rows) -> bool:
    random = np.random.default_rng(0)
    factors = operator.unit_factors
    planted = random.standard_normal(len(support))
    probes = random.standard_normal((_PROBES, operator.dim))
    image = operator.combine(support, planted * factors[support])
    found, *fits = _fit(operator, support, np.vstack([image, probes]))
    if np.abs(found - planted).max() > 1e-2:
        return True
    # A column in the span is orthogonal to whatever the span leaves of a random vector.
    left = probes - [operator.combine(support, fit * factors[support]) for fit in fits]
    inside = (np.abs(operator.adjoint(left)).max(axis=0) * factors < 1e-4) & (factors > 0)
    inside[support] = False
    return bool(inside.any())


def _fit(operator: MeasurementOperator, support: Rows, targets: Doubles) -> Doubles:
    """Return the least-norm fit of each target by the support's columns, scaled to length 1."""
    factors = operator.unit_factors[support]
    if len(support) * operator.dim <= _MAX_ENTRIES:
        columns = operator.columns(support).T * factors
        return np.asarray(np.linalg.lstsq(columns, targets.T, rcond=1e-6)[0].T)
    restricted = LinearOperator(
        (operator.dim, len(support)),
        matvec=lambda values: operator.combine(support, values * factors),
        rmatvec=lambda y: operator.correlate(support, y) * factors,
        dtype=np.float64,
    )
    return np.array([lsqr(restricted, y, atol=1e-8, btol=1e-8, iter_lim=500)[0] for y in targets])
