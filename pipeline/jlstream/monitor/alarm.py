"""Tell distortion that chance explains from distortion that it does not.

Sampled pairs share one map, so they may all err together, and no test that takes them as
independent is sound. Markov's inequality needs no independence: if one pair leaves a band with
chance p, more than a share τ of the pairs leave it with chance at most p/τ.
"""

import time
from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Mask
from jlstream.monitor.pairs import Measured, Pairs
from jlstream.projection.laws import Law

CHANCE = 1e-9
"""p: small, because a long stream is judged many times."""
SHARE = 0.01
"""τ for the samples."""

_ROUNDING = 1e-3
_MEND = (
    "Draw a new map with `jlstream reindex` and keep its seed private. "
    "A store without originals must be ingested again under a new seed."
)


@dataclass(frozen=True)
class Alarm:
    """Distortion beyond chance: what was seen, why, and what to do."""

    finding: str
    cause: str
    mend: str
    time: float
    """When it was raised, in seconds since 1970."""

    def __str__(self) -> str:
        return f"{self.finding} {self.cause} {self.mend}"


@dataclass(frozen=True)
class Evidence:
    """An alarm, and the row numbers of pairs that bear it out."""

    alarm: Alarm
    pairs: Pairs


class Band:
    """The ratios that one pair leaves with a chance of at most `CHANCE`."""

    def __init__(self, law: Law) -> None:
        self.low = float(law.quantile(CHANCE / 2)) * (1 - _ROUNDING)
        self.high = float(law.quantile(1 - CHANCE / 2)) * (1 + _ROUNDING)

    def strays(self, measured: Measured) -> Mask:
        """Return which pairs lie outside."""
        return (measured.ratios < self.low) | (measured.ratios > self.high)

    def judge(self, measured: Measured, name: str, share: float = SHARE) -> Evidence | None:
        """Return an alarm if more than `share` of the pairs, called `name`, lie outside."""
        strays = self.strays(measured)
        count = int(np.count_nonzero(strays))
        if count <= share * len(strays):
            return None
        typical = float(np.quantile(measured.ratios[strays], 0.5, method="lower"))
        finding = (
            f"{count} of {len(strays)} {name} have a squared-distance ratio outside "
            f"{self.low:.3g} to {self.high:.3g} (typically {typical:.3g}), "
            "which chance does not explain."
        )
        alarm = Alarm(finding, _likely_cause(typical), _MEND, time.time())
        return Evidence(alarm, measured.pairs[strays])


def _likely_cause(ratio: float) -> str:
    effect = (
        "differ mostly within the map's kernel, so the index cannot tell them apart"
        if ratio < 1
        else "differ mostly along the map's own rows, so it stretches their distances"
    )
    return (
        f"These vectors {effect}. They were likely made with knowledge of the map: "
        "its seed is known or reused upstream, or its output is fed back in."
    )
