"""What a user asks of a map, and whether its law allows that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jlstream.arrays import Doubles
from jlstream.options import check_share
from jlstream.projection import Projection, plan
from jlstream.projection.laws import RatioLaw, law_of
from jlstream.projection.planner import MIN_DELTA, MIN_EPS

BINS = 40


@dataclass(frozen=True)
class DistortionPromise:
    """A pair's ratio stays within 1±eps, but for a chance of delta."""

    projection: Projection
    eps: float
    delta: float

    def __post_init__(self) -> None:
        check_share("monitor.eps", self.eps)
        check_share("monitor.delta", self.delta)

    @cached_property
    def law(self) -> RatioLaw:
        """The law of one pair's ratio."""
        return law_of(self.projection.kind, self.projection.input_dim, self.projection.dim)

    @cached_property
    def warning(self) -> str | None:
        """Why the promise cannot be kept at this dim, and what can be had."""
        chance = self.law.outside(self.eps)
        if chance <= self.delta:
            return None
        kind, input_dim = self.projection.kind, self.projection.input_dim
        needed = plan(max(self.eps, MIN_EPS), max(self.delta, MIN_DELTA), kind, input_dim)
        mends = [
            f"hadamard at dim {input_dim}, since no reduction will do"
            if needed.warning
            else f"dim {needed.dim} or more"
        ]
        if (eps := np.ceil(100 * self.law.eps_for(self.delta)) / 100) < 1:
            mends.append(f"set monitor.eps to {eps:g}")
        return (
            f"eps {self.eps:g} with delta {self.delta:g} cannot be met at dim "
            f"{self.projection.dim}: by the {self.law.name} law (a {self.law.status} for {kind}), "
            f"{chance:.2%} of pairs fall outside 1±{self.eps:g}. Use {', or '.join(mends)}."
        )

    @cached_property
    def edges(self) -> Doubles:
        """Bins that show both the law and 1±eps. Ratios of exactly 1 fall mid-bin."""
        low = min(self.law.quantile(0.0005), max(0, 1 - 1.25 * self.eps))
        high = max(self.law.quantile(0.9995), 1 + 1.25 * self.eps)
        width = (high - low) / BINS
        below = np.floor((1 - low) / width - 0.5) + 0.5
        edges: Doubles = 1 + width * (np.arange(BINS + 1) - below)
        return edges

    @cached_property
    def predicted(self) -> Doubles:
        """The law's chance of each bin. The end bins take what lies beyond them."""
        return np.diff(self.law.cdf(self.edges[1:-1]), prepend=0, append=1)
