"""The distortion of a sample, beside what the map's law predicts."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jlstream.arrays import Doubles
from jlstream.monitor.alarm import Alarm, RatioBand
from jlstream.monitor.promise import BINS, DistortionPromise
from jlstream.pickling import public_in

_LEVELS = (0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1)


@public_in("jlstream")
@dataclass(frozen=True)
class Ratios:
    """A summary of |Ax - Ay|² / |x - y|² over some pairs."""

    pairs: int
    outside: float | None
    """The share outside 1±eps. None without pairs."""
    quantiles: dict[str, float]
    """Under "0" (the least ratio), "0.01", "0.05", "0.25", "0.5", "0.75", "0.95", "0.99" and "1".

    Empty without pairs.
    """
    counts: list[int]
    """The histogram, over `Distortion.edges`. The end bins take what lies beyond them."""


@public_in("jlstream")
@dataclass(frozen=True)
class Distortion(Ratios):
    """The ratios of random pairs from the whole live stream, and what to judge them by."""

    near: Ratios
    """Sampled points, each paired with its nearest neighbour in the sample."""
    recent: Ratios
    """Random pairs from the last 8,192 records."""
    recent_near: Ratios
    sampled: int
    """How many vectors stand for the whole live stream."""
    eps: float
    delta: float
    law: str
    law_status: str
    """Whether the law is a "theorem" or a "model" for this kind of map."""
    expected_outside: float
    """The law's share outside 1±eps."""
    edges: list[float]
    """The edges of the histogram's bins."""
    predicted: list[float]
    """The share of pairs that the law expects in each bin."""
    band: list[float]
    """The least and greatest ratio that chance explains."""
    warning: str | None
    """Why the map cannot keep the promise, if so. It is also logged if eps or delta was set."""
    alarm: Alarm | None

    def as_dict(self) -> dict[str, Any]:
        """Return every field, ready for JSON."""
        return asdict(self)


def summarise(ratios: Doubles, promise: DistortionPromise) -> Ratios:
    """Return the quantiles, the share outside 1±eps and the histogram."""
    counts = np.bincount(np.searchsorted(promise.edges[1:-1], ratios), minlength=BINS).tolist()
    if not len(ratios):
        return Ratios(0, None, {}, counts)
    quantiles = dict(zip(map(str, _LEVELS), np.quantile(ratios, _LEVELS).tolist(), strict=True))
    return Ratios(len(ratios), float(np.mean(np.abs(ratios - 1) > promise.eps)), quantiles, counts)


def describe(
    promise: DistortionPromise, band: RatioBand, groups: list[Doubles], sampled: int
) -> Distortion:
    """Summarise four groups of ratios: random, near, recent and recent near. No alarm is set."""
    whole, near, recent, recent_near = (summarise(ratios, promise) for ratios in groups)
    return Distortion(
        **asdict(whole),
        near=near,
        recent=recent,
        recent_near=recent_near,
        sampled=sampled,
        eps=promise.eps,
        delta=promise.delta,
        law=promise.law.name,
        law_status=promise.law.status,
        expected_outside=promise.law.outside(promise.eps),
        edges=promise.edges.tolist(),
        predicted=promise.predicted.tolist(),
        band=[band.low, band.high],
        warning=promise.warning,
        alarm=None,
    )
