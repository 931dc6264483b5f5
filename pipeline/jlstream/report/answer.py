"""The report's answer: the smallest dim that serves the data, and why."""

from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Doubles
from jlstream.report.measurements import ReportMeasurements
from jlstream.report.neighbours import CANDIDATES

_ROUNDING = 1e-9  # A mean of shares that is the target may fall just below it.


@dataclass(frozen=True)
class DimAnswer:
    """A sentence that names the dim, or says that there is none, and the grounds for it."""

    headline: str
    grounds: list[str]


def answer(measured: ReportMeasurements) -> DimAnswer:
    """A dim serves if every seed reaches the target recall, there and at each larger dim tried."""
    subject, dims = measured.subject, measured.dims
    count, width = subject.vectors.shape
    if subject.has_originals and count - 1 <= CANDIDATES:
        why = f"Rescoring {CANDIDATES} candidates finds every neighbour among {count}, at any dim."
        return DimAnswer("There are too few vectors to choose a dim.", [why])
    recall = measured.rescored_recall if subject.has_originals else measured.recall
    worst, first = recall.min(axis=1), _first_serving(measured, recall)
    how = f"with {CANDIDATES} candidates rescored" if subject.has_originals else "with no rescoring"
    seeds = f"the worst of {recall.shape[1]} seeds" if recall.shape[1] > 1 else "one seed"
    reduces = first is not None and dims[first] < width
    at = first if first is not None and reduces else max(0, len(dims) - 1 - (dims[-1] == width))
    why = (
        f"At dim {dims[at]:,}, {how}, {seeds} finds {_share(worst[at])} of the {measured.k} "
        f"nearest among {count:,} vectors. The target is {100 * subject.target_recall:g}%."
    )
    if not reduces:
        more = " Try larger ones with --dims." if dims[at] < width - 1 else ""
        return DimAnswer(f"No dim tried below {width:,} serves this data.", [why + more])
    if at:
        why += f" Dim {dims[at - 1]:,} finds {_share(worst[at - 1])}."
    elif dims[0] > 1:
        why += " No smaller dim was tried: see --dims."
    if count < subject.total:
        why += f" All {subject.total:,} may need a larger dim than this sample."
    headline = f"The smallest dim tried that serves this data is {dims[at]:,}, of {width:,}."
    return DimAnswer(headline, [why, *_other_uses(measured, at)])


def _first_serving(measured: ReportMeasurements, recall: Doubles) -> int | None:
    short = np.flatnonzero(recall.min(axis=1) < measured.subject.target_recall - _ROUNDING)
    first = int(short[-1]) + 1 if len(short) else 0
    return first if first < len(recall) else None


def _other_uses(measured: ReportMeasurements, at: int) -> list[str]:
    """Say what the dim at `at` does where the test of serving is not the reader's."""
    uses = []
    if errors := measured.errors:
        uses.append(
            f"The nearest neighbour at dim {measured.dims[at]:,} mislabels "
            f"{errors.projected[at].mean():.1f} of {errors.tests} held-out vectors on average, "
            f"against {errors.exact} without a map."
        )
    if measured.subject.has_originals:
        uses.append(
            f"With no rescoring, dim {measured.dims[at]:,} finds "
            f"{_share(measured.recall[at].min())}. A store keeps just one bit a dimension, and "
            "rescores as many candidates as it must. There a small dim costs query time, so start "
            "from the store's default."
        )
    return uses


def _share(recall: float) -> str:
    """Rounded down, so that what misses the target never reads as meeting it."""
    return f"{np.floor(1000 * (recall + _ROUNDING)) / 10:g}%"
