"""jlstream's maps as a scikit-learn transformer."""

import warnings
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from jlstream.arrays import Matrix
from jlstream.errors import import_extra
from jlstream.options import Kind
from jlstream.projection import Projection, plan, validation
from jlstream.projection.laws import ORTHOGONAL_KINDS
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.projection.projection import Vectors

import_extra("sklearn", extra="sklearn", feature="jlstream.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.exceptions import DataDimensionalityWarning  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["RandomProjection"]


class RandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Reduce dimensions by a `jlstream.Projection`. Fitting uses only the shape of the data.

    Args:
        n_components: The map's dim. "auto" is the least that keeps all pairs of the fitted
            samples within 1±eps, but for a chance of delta, and at most the number of features.
        kind: Any kind of `jlstream.Projection`.
        eps: For "auto", the bound on the change in squared distances.
        delta: For "auto", the chance of failing.
        random_state: An integer is the map's seed. A NumPy generator, or with None the
            operating system, gives one.

    Attributes:
        projection_: The fitted `jlstream.Projection`.
        n_components_: Its dim.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        kind: Kind = "hadamard",
        eps: float = DEFAULT_EPS,
        delta: float = DEFAULT_DELTA,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.n_components = n_components
        self.kind = kind
        self.eps = eps
        self.delta = delta
        self.random_state = random_state

    def fit(self, X: Vectors, y: object = None) -> Self:
        """Draw the map for `X` of shape (n_samples, n_features). `y` is ignored."""
        points, input_dim = validate_data(self, X, accept_sparse="csr").shape
        dim = self._dim(points, input_dim)
        self.projection_ = Projection(self.kind, input_dim=input_dim, dim=dim, seed=self._seed())
        self.n_components_ = dim
        return self

    def transform(self, X: Vectors) -> Matrix:
        """Return dense float32 of shape (n_samples, n_components_)."""
        check_is_fitted(self)
        vectors = validate_data(  # The map finds a NaN with no extra pass.
            self, X, accept_sparse="csr", reset=False, ensure_all_finite=False
        )
        return self.projection_(vectors)

    def inverse_transform(self, X: ArrayLike) -> Matrix:
        """Return the shortest vectors that project to `X`, by the map's pseudo-inverse.

        For hadamard and dct that is the scaled adjoint. Other kinds form the dense matrix.
        """
        check_is_fitted(self)
        projection = self.projection_
        projected = validation.numbers(check_array(X), projection.dim, "n_components_")
        if projection.kind in ORTHOGONAL_KINDS:
            return projection.adjoint(projected) * np.float32(projection.dim / projection.input_dim)
        matrix = projection.adjoint(np.eye(projection.dim)).astype(np.float64)
        return np.asarray(projected @ np.linalg.pinv(matrix, rcond=1e-7).T, np.float32)

    def _dim(self, points: int, input_dim: int) -> int:
        eps, delta = validation.share("eps", self.eps), validation.share("delta", self.delta)
        if self.n_components != "auto":
            return validation.reduced("n_components", self.n_components, input_dim)
        planned = plan(eps, delta, self.kind, input_dim, max(points, 2))
        if planned.warning:
            warnings.warn(planned.warning, DataDimensionalityWarning, stacklevel=3)
        return planned.dim

    def _seed(self) -> int | None:
        state = self.random_state
        if isinstance(state, np.random.RandomState | np.random.Generator):
            return int.from_bytes(state.bytes(8)) >> 1
        return None if state is None else validation.whole("random_state", state, 0, 2**64 - 1)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
