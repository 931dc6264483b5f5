"""Tell distortion that chance explains from distortion that it does not.

Sampled pairs share one map, so they may all err together, and no test that takes them as
independent is sound. Markov's inequality needs no independence: if one pair leaves a band with
chance p, more than a share τ of the pairs leave it with chance at most p/τ.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Doubles, Mask, Matrix, Rows, Vector
from jlstream.monitor.pairs import Pairs, differences, squared_ratios, unit_rows
from jlstream.pickling import public_in
from jlstream.projection import Projection
from jlstream.projection.laws import RatioLaw

CHANCE = 1e-9
"""p: small, because a long stream is judged many times."""
SHARE = 0.01
"""τ for the samples."""
LEAST_STRAYS = 3
"""In a small sample one pair would exceed τ, and a model's far tail is not that trustworthy."""

_ROUNDING = 0.01
_SMOOTH_DIM = 64
"""From this dim on, the models fit coarse vectors too."""
_MEND = (
    "Draw a new map with `jlstream reindex` and keep its seed private. "
    "A store without originals must be ingested again under a new seed."
)


@public_in("jlstream")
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
class AlarmEvidence:
    """An alarm, and the row numbers of pairs that bear it out."""

    alarm: Alarm
    pairs: Pairs


class MeasuredPairs(NamedTuple):
    """Pairs of distinct vectors by row number, their ratios, and which are beyond chance."""

    pairs: Pairs
    ratios: Doubles
    strays: Mask

    def part(self, which: slice | Mask) -> "MeasuredPairs":
        """Return some of the pairs."""
        return MeasuredPairs(self.pairs[which], self.ratios[which], self.strays[which])

    def joined(self, later: "MeasuredPairs") -> "MeasuredPairs":
        """Return these pairs followed by `later`."""
        return MeasuredPairs(
            np.concatenate([self.pairs, later.pairs]),
            np.concatenate([self.ratios, later.ratios]),
            np.concatenate([self.strays, later.strays]),
        )


class RatioBand:
    """The ratios that one pair leaves with a chance of at most `CHANCE`."""

    def __init__(self, projection: Projection, law: RatioLaw, *, unit: bool) -> None:
        self.low = law.quantile(CHANCE / 2) * (1 - _ROUNDING)
        self.high = law.quantile(1 - CHANCE / 2) * (1 + _ROUNDING)
        self._projection = projection
        self._unit = unit
        self._lumpy = law.status == "model" and projection.dim < _SMOOTH_DIM

    def comparable(self, vectors: Matrix) -> Matrix:
        """Return original vectors as the metric compares them."""
        return unit_rows(vectors) if self._unit else vectors

    def measure(self, rows: Rows, vectors: Matrix, pairs: Pairs) -> MeasuredPairs:
        """Measure pairs of `comparable` vectors. Duplicates are left out."""
        ratios = squared_ratios(self._projection, vectors, pairs, unit=self._unit)
        strays = (ratios < self.low) | (ratios > self.high)
        if self._lumpy:
            for at in np.flatnonzero(strays):
                gaps, _ = differences(vectors, pairs[at : at + 1], unit=self._unit)
                strays[at] = not _is_coarse(gaps[0])
        return MeasuredPairs(rows[pairs], ratios, strays).part(~np.isnan(ratios))

    def judge(
        self, measured: MeasuredPairs, name: str, share: float = SHARE
    ) -> AlarmEvidence | None:
        """Return an alarm if more than `share` of the pairs, called `name`, are strays."""
        strays = measured.part(measured.strays)
        if len(strays.pairs) < LEAST_STRAYS or len(strays.pairs) <= share * len(measured.pairs):
            return None
        typical = float(np.quantile(strays.ratios, 0.5, method="lower"))
        finding = (
            f"{len(strays.pairs)} of {len(measured.pairs)} {name} have a squared-distance ratio "
            f"outside {self.low:.3g} to {self.high:.3g} (typically {typical:.3g}), "
            "which chance does not explain."
        )
        return AlarmEvidence(
            Alarm(finding, _likely_cause(typical), _MEND, time.time()), strays.pairs
        )


def _is_coarse(gap: Vector) -> bool:
    """Say whether a difference has few distinct magnitudes, as in sparse, binary or count data.

    A few rows of ±1 cancel on such a vector far more often than a continuous law allows.
    """
    sizes = np.abs(gap) / np.abs(gap).max()
    levels = np.count_nonzero(np.diff(np.sort(sizes[sizes > 0.02])) > 1e-4) + 1
    return bool(levels <= np.clip(len(gap) // 2, 3, 24))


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
