"""Measure everything that the page shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from jlstream.arrays import Doubles, Matrix
from jlstream.monitor import Alarm, Distortion
from jlstream.monitor.alarm import RatioBand
from jlstream.monitor.distortion import describe
from jlstream.monitor.pairs import centred, near_pairs, random_pairs, unit_rows
from jlstream.monitor.promise import DistortionPromise
from jlstream.progress import Progress
from jlstream.projection import Projection
from jlstream.report.neighbours import LabelTrial, RecallTrial
from jlstream.report.subject import ReportSubject

_MOST_PAIRS = 20_000
_MOST_NEAR_PAIRS = 1000
_MOST_DIFFERENCE_VALUES = 1 << 28  # Bounds the work: wide vectors get fewer pairs.
_LARGEST_DEFAULT_DIM = 1024


@dataclass(frozen=True)
class ClassificationErrors:
    """Nearest-neighbour classification errors among `tests` held-out points."""

    tests: int
    exact: int
    projected: Doubles
    """Shape (dims, seeds)."""


@dataclass(frozen=True)
class ReportMeasurements:
    """The measurements of one subject. Each curve has shape (dims, seeds)."""

    subject: ReportSubject
    distortion: Distortion
    dims: list[int]
    k: int
    queries: int
    recall: Doubles
    rescored_recall: Doubles
    errors: ClassificationErrors | None
    random_plane: Doubles
    principal_plane: Doubles
    principal_share: float
    """The share of the variance that lies in the principal plane."""

    @property
    def alarm(self) -> Alarm | None:
        """The store's standing alarm, or else one that the sample raises."""
        return self.subject.alarm or self.distortion.alarm


def measure(
    subject: ReportSubject,
    dims: Sequence[int] | None,
    seeds: int,
    progress: Progress,
) -> ReportMeasurements:
    """Try maps of the subject's kind at each of `dims`, with the seeds 0 to `seeds` - 1."""
    kind, width = subject.projection.kind, subject.vectors.shape[1]
    dims = sorted(set(dims or _default_dims(width, subject.projection.dim)))
    points = _comparable(subject)
    searches = RecallTrial(points, subject.metric)
    labelling = LabelTrial(subject.labels.values, subject.metric)
    recall, rescored, errors = np.zeros((3, len(dims), seeds))
    for done, at in enumerate(np.ndindex(recall.shape), 1):
        projected = Projection(kind, input_dim=width, dim=dims[at[0]], seed=at[1])(points)
        recall[at], rescored[at] = searches.recall(projected)
        errors[at] = labelling.errors(projected) if len(labelling.tests) else 0
        progress(done, recall.size)
    classified = None
    if len(labelling.tests):
        exact = labelling.errors(points.astype(np.float64))
        classified = ClassificationErrors(len(labelling.tests), exact, errors)
    return ReportMeasurements(
        subject,
        subject.distortion or _distortion(subject),
        dims,
        searches.k,
        len(searches.queries),
        recall,
        rescored,
        classified,
        *_planes(centred(points)),
    )


def _default_dims(width: int, own: int) -> list[int]:
    most = min(width, _LARGEST_DEFAULT_DIM)
    if width <= 16:
        return list(range(1, width + 1))
    doubling = [1 << power for power in range(2, most.bit_length())]
    return [own, *(dim for dim in doubling if not 0.8 < dim / own < 1.25)]


def _comparable(subject: ReportSubject) -> Matrix:
    """Return a copy of the vectors that ranks neighbours alike, and suits float32."""
    vectors = subject.vectors
    if subject.metric == "dot":
        scaled: Matrix = np.ldexp(vectors, -np.frexp(np.abs(vectors).max())[1])
        return scaled
    return centred(unit_rows(vectors) if subject.metric == "cosine" else vectors.copy())


def _distortion(subject: ReportSubject) -> Distortion:
    promise = DistortionPromise(subject.projection, subject.eps, subject.delta)
    band = RatioBand(subject.projection, promise.law, unit=subject.metric == "cosine")
    vectors, random = band.comparable(subject.vectors), np.random.default_rng(0)
    most = min(_MOST_PAIRS, _MOST_DIFFERENCE_VALUES // vectors.shape[1])
    chosen = {
        "random pairs": random_pairs(len(vectors), most, random),
        "near pairs": near_pairs(vectors, min(most, _MOST_NEAR_PAIRS), random),
    }
    ratios, alarm = [], None
    for name, pairs in chosen.items():
        measured = band.measure(np.arange(len(vectors)), vectors, pairs)
        ratios.append(measured.ratios)
        if evidence := band.judge(measured, name):
            alarm = alarm or evidence.alarm
    distortion = describe(promise, band, [*ratios, np.empty(0), np.empty(0)], len(vectors))
    return replace(distortion, alarm=alarm)


def _planes(points: Matrix) -> tuple[Doubles, Doubles, float]:
    """Return centred points on two random directions, and on two principal components."""
    if points.shape[1] == 1:
        points = np.pad(points, ((0, 0), (0, 1)))
    random = Projection("gaussian", input_dim=points.shape[1], dim=2, seed=0)(points)
    tall = len(points) > points.shape[1]
    gram = (points.T @ points if tall else points @ points.T).astype(np.float64)
    values, vectors = linalg.eigh(gram, subset_by_index=(len(gram) - 2, len(gram) - 1))
    principal = points @ vectors if tall else vectors * np.sqrt(values.clip(min=0))
    return random.astype(np.float64), principal[:, ::-1], float(values.sum() / (gram.trace() or 1))
