"""The law of the ratio |Ax|² / |x|² for one fixed vector, over the draw of the map."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, overload

import numpy as np
from scipy import special

from jlstream.arrays import Doubles

Status = Literal["theorem", "model"]

ORTHOGONAL_KINDS = ("hadamard", "dct")


@dataclass(frozen=True)
class RatioLaw(ABC):
    """A distribution of ratios. `status` says whether it is proved for the map or only fits it."""

    name: str
    status: Status

    @abstractmethod
    def _below(self, ratio: Doubles) -> Doubles: ...

    @abstractmethod
    def _above(self, ratio: Doubles) -> Doubles: ...

    @abstractmethod
    def _quantile(self, share: Doubles) -> Doubles: ...

    @overload
    def cdf(self, ratio: float) -> float: ...
    @overload
    def cdf(self, ratio: Doubles) -> Doubles: ...
    def cdf(self, ratio: float | Doubles) -> float | Doubles:
        """Return the chance of a ratio of `ratio` or less."""
        return _unwrapped(self._below(np.asarray(np.maximum(ratio, 0), np.float64)))

    @overload
    def quantile(self, share: float) -> float: ...
    @overload
    def quantile(self, share: Doubles) -> Doubles: ...
    def quantile(self, share: float | Doubles) -> float | Doubles:
        """Return the ratio below which `share` of all ratios lie."""
        return _unwrapped(self._quantile(np.asarray(share, np.float64)))

    def outside(self, eps: float) -> float:
        """Return the chance of a ratio outside 1±eps."""
        return self.cdf(1 - eps) + float(self._above(np.asarray(1 + eps, np.float64)))

    def eps_for(self, delta: float) -> float:
        """Return the least eps that is missed with chance `delta` or less. It may exceed 1."""
        low, high = 0.0, 1.0
        while self.outside(high) > delta:
            low, high = high, 2 * high
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if self.outside(middle) > delta else (low, middle)
        return high


def _unwrapped(values: Doubles) -> float | Doubles:
    return values if values.ndim else float(values)


@dataclass(frozen=True)
class _ChiSquaredLaw(RatioLaw):
    """χ²(dim) / dim, which is a gamma law whose shape and rate are both dim / 2."""

    shape: float

    def _below(self, ratio: Doubles) -> Doubles:
        return np.asarray(special.gammainc(self.shape, self.shape * ratio), np.float64)

    def _above(self, ratio: Doubles) -> Doubles:
        return np.asarray(special.gammaincc(self.shape, self.shape * ratio), np.float64)

    def _quantile(self, share: Doubles) -> Doubles:
        return np.asarray(special.gammaincinv(self.shape, share) / self.shape, np.float64)


@dataclass(frozen=True)
class _BetaLaw(RatioLaw):
    """Beta(kept, dropped), scaled to a mean of 1. The shapes are halves of dimensions."""

    kept: float
    dropped: float

    @property
    def _mean(self) -> float:
        return self.kept / (self.kept + self.dropped)

    def _below(self, ratio: Doubles) -> Doubles:
        return special.betainc(self.kept, self.dropped, np.minimum(ratio * self._mean, 1))

    def _above(self, ratio: Doubles) -> Doubles:
        return special.betainc(self.dropped, self.kept, np.maximum(1 - ratio * self._mean, 0))

    def _quantile(self, share: Doubles) -> Doubles:
        return special.betaincinv(self.kept, self.dropped, share) / self._mean


class _IsometryLaw(RatioLaw):
    """A rotation: every ratio is 1, but for rounding."""

    def _below(self, ratio: Doubles) -> Doubles:
        return np.where(ratio >= 1, 1.0, 0.0)

    def _above(self, ratio: Doubles) -> Doubles:
        return np.where(ratio < 1, 1.0, 0.0)

    def _quantile(self, share: Doubles) -> Doubles:
        return np.ones_like(share)

    def outside(self, eps: float) -> float:
        return 0.0

    def eps_for(self, delta: float) -> float:
        return 0.0


def law_of(kind: str, input_dim: int | None, dim: int) -> RatioLaw:
    """Return the law of a map. With no `input_dim`, that of a very large one."""
    if kind not in ORTHOGONAL_KINDS or input_dim is None:
        return _ChiSquaredLaw("chi-squared", "theorem" if kind == "gaussian" else "model", dim / 2)
    if dim == input_dim:
        return _IsometryLaw("exact", "theorem")
    return _BetaLaw("beta", "model", dim / 2, (input_dim - dim) / 2)
