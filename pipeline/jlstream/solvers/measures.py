"""How well a map keeps a subspace, or all sparse vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from jlstream.arrays import Doubles
from jlstream.errors import InputError
from jlstream.pickling import public_in
from jlstream.solvers.blocks import dense
from jlstream.solvers.least_squares.factor import column_lengths
from jlstream.solvers.recovery.bases import basis_named, signal_shape
from jlstream.solvers.recovery.operators import as_operator
from jlstream.solvers.seeds import seed_or_fresh
from jlstream.solvers.validation import as_matrix, check_count, check_finite


@public_in("jlstream.solvers")
@dataclass(frozen=True)
class Stretch:
    """The least and the most of |p(y)| / |y| over a subspace."""

    smallest: float
    largest: float

    @property
    def eps(self) -> float:
        """The least eps with every squared length kept within 1±eps."""
        return max(1 - self.smallest**2, self.largest**2 - 1)


@public_in("jlstream.solvers")
def subspace_stretch(p: Any, A: Any) -> Stretch:
    """Return the extreme singular values of `p` on an orthonormal basis of A's range.

    Args:
        p: A Projection, or a matrix or LinearOperator of shape (dim, rows).
        A: Dense or sparse, shape (rows, columns). Its columns span the subspace.
    """
    operator, matrix = as_operator(p), as_matrix("A", A)
    if matrix.shape[0] != operator.input_dim:
        raise InputError(f"A has {matrix.shape[0]} rows, but the map takes {operator.input_dim}")
    check_finite("A", matrix)
    spanning = dense(matrix)
    lengths = column_lengths(spanning)
    if not lengths.any():
        raise InputError("A is all zeros, so it spans no subspace")
    basis = linalg.orth(spanning[:, lengths > 0] / lengths[lengths > 0])
    return _stretch(operator.forward(basis.T))


@public_in("jlstream.solvers")
def rip_lower_bound(
    p: Any,
    sparsity: int,
    *,
    samples: int = 200,
    basis: str = "standard",
    shape: Sequence[int] | None = None,
    seed: int | None = None,
) -> float:
    """Return a lower bound on the restricted isometry constant of `p`, of order `sparsity`.

    It is the worst eps over `samples` random supports. The constant is the worst over all of
    them, so a large result shows that a map is bad, and a small one does not show that it is good.
    `p`, `basis` and `shape` are as for `recover`.
    """
    operator = as_operator(p)
    check_count("sparsity", sparsity, most=operator.input_dim)
    check_count("samples", samples)
    operator = operator.in_basis(basis_named(basis, signal_shape(shape, operator.input_dim)))
    random = np.random.default_rng(seed_or_fresh(seed))
    supports = (random.choice(operator.input_dim, sparsity, replace=False) for _ in range(samples))
    return max(_stretch(operator.columns(support)).eps for support in supports)


def _stretch(images: Doubles) -> Stretch:
    """Measure a map by the images of an orthonormal basis, one a row."""
    values = linalg.svdvals(images)
    return Stretch(float(values[-1]) if len(values) == len(images) else 0.0, float(values[0]))
