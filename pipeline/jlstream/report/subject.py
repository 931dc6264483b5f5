"""What a report is about: a sample of a file or a store, and the map to judge."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from jlstream.arrays import Matrix
from jlstream.errors import InputError
from jlstream.monitor import Alarm, Distortion
from jlstream.options import Metric, MonitorOptions, ProjectionOptions
from jlstream.projection import Projection, choose
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.report.labels import PayloadLabels, find_labels
from jlstream.report.sample import VectorSample, sample_store
from jlstream.store.settings import StoreSettings

if TYPE_CHECKING:
    from jlstream.engine import Engine

_PROJECTIONS_ONLY = (
    "This store keeps no originals. The distances are those of the monitor's sample. Every other "
    "picture starts from its projected vectors, so it shows only what a smaller dim would lose."
)
_DEFAULT_METRIC = (
    "Nearness here is by l2, the default for a file. Stores default to cosine: add --metric cosine."
)


@dataclass(frozen=True)
class ReportSubject:
    """A sample of `total` vectors. `facts` and `notes` are shown as they are."""

    name: str
    vectors: Matrix
    total: int
    labels: PayloadLabels
    projection: Projection
    metric: Metric
    eps: float
    delta: float
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    alarm: Alarm | None = None
    distortion: Distortion | None = None
    """The monitor's figures, where `vectors` are projections and cannot give them."""
    target_recall: float = StoreSettings.target_recall
    defaults: tuple[str, ...] = ()
    """What was assumed where a store would assume otherwise."""

    @property
    def has_originals(self) -> bool:
        """Whether `vectors` are the originals, on which candidates can be rescored."""
        return self.distortion is None


def of_file(
    name: str,
    sample: VectorSample,
    label: str | None,
    projection: ProjectionOptions,
    metric: Metric | None,
    promise: MonitorOptions,
) -> ReportSubject:
    """Describe a file's sample, under the map that a store with these options would have."""
    notes = []
    for cause, _ in sample.rejected.most_common(1):
        count = sample.rejected.total()
        notes.append(f"Records rejected and left out: {count:,}. The commonest cause: {cause}.")
    _require_pairs(name, sample, *notes)
    return ReportSubject(
        name,
        sample.vectors,
        sample.total,
        find_labels(sample.payloads, label),
        choose(replace(projection, input_dim=sample.vectors.shape[1])),
        metric or "l2",
        promise.eps or DEFAULT_EPS,
        promise.delta or DEFAULT_DELTA,
        notes=tuple(notes),
        defaults=() if metric else (_DEFAULT_METRIC,),
    )


def of_store(
    engine: "Engine", most: int, label: str | None, promise: MonitorOptions
) -> ReportSubject:
    """Describe up to `most` points of a store, with its monitor's alarm and live recall."""
    sample, status = sample_store(engine, most), engine.status()
    _require_pairs(str(engine.path), sample)
    monitored = status["distortion"] or {}
    facts = {}
    if recall := status["recall"]:
        facts["Live recall"] = (
            "{value:.3f} at k = {k} (95% interval {low:.3f} to {high:.3f}; queries: {queries})"
        ).format_map(recall)
    return ReportSubject(
        engine.path.resolve().name,
        sample.vectors,
        sample.total,
        find_labels(sample.payloads, label),
        engine.projection,
        engine.metric,
        promise.eps or monitored.get("eps", DEFAULT_EPS),
        promise.delta or monitored.get("delta", DEFAULT_DELTA),
        facts,
        notes=() if engine.keep_originals else (_PROJECTIONS_ONLY,),
        alarm=Alarm(**monitored["alarm"]) if monitored.get("alarm") else None,
        distortion=None if engine.keep_originals else engine.distortion(),
        target_recall=status["target_recall"],
    )


def _require_pairs(name: str, sample: VectorSample, *notes: str) -> None:
    if len(sample.vectors) < 2:
        problem = f"{name} has fewer than two vectors, so no distance to report on."
        raise InputError(" ".join([problem, *notes]))
