"""Prometheus metrics, read from the stores and the source at each scrape."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    InfoMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from starlette.responses import Response

from jlstream import __version__
from jlstream.errors import JlstreamError
from jlstream.server.catalog.catalog import Catalog
from jlstream.server.catalog.hosted import HostedCollection
from jlstream.server.monitoring.readiness import why_not_ready
from jlstream.server.service import CollectionService
from jlstream.server.traffic import QUERY_BOUNDS
from jlstream.sources.meter import SEARCHABLE_BOUNDS, SourceMetrics

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


def scrape(catalog: Catalog) -> Response:
    """Return every metric in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_CatalogCollector(catalog))
    ProcessCollector(registry=registry)
    return Response(generate_latest(registry), media_type=_TEXT_FORMAT)


class _CatalogCollector(Collector):
    """The series of a collection in `server.data_dir` have the label `collection`."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def collect(self) -> Iterator[Metric]:
        catalog, families = self._catalog, dict[str, Metric]()
        yield InfoMetricFamily("jlstream_build", "The release.", {"version": __version__})
        ready = why_not_ready(catalog.configured) is None
        yield from _gauge("ready", "1 while /readyz succeeds.", ready)
        responses = CounterMetricFamily(
            "jlstream_http_responses", "Responses, by status.", labels=["code"]
        )
        for status, count in catalog.responses.copy().items():
            responses.add_metric([str(status)], count)
        yield responses
        for service in catalog.collections:
            own = {} if service is catalog.configured else {"collection": service.name}
            read = list(_of_collection(service))
            if catalog.get(service.name) is not service:  # Deleted meanwhile, which is no outage.
                continue
            for family in read:
                samples = [one._replace(labels=own | one.labels) for one in family.samples]
                family.samples = []
                families.setdefault(family.name, family).samples += samples
        yield from families.values()


def _of_collection(service: CollectionService) -> Iterator[Metric]:
    yield _histogram(
        "query_seconds",
        "Time to answer a query request, with its wait in the queue.",
        QUERY_BOUNDS,
        service.queries.counts,
        service.queries.seconds,
    )
    source = None if service.meter is None else service.meter.snapshot()
    if source is not None:
        yield from _of_source(source)
    if service.attached is not None or isinstance(service, HostedCollection):
        try:  # One damaged store must not hide the others.
            status = service.status()
        except JlstreamError:
            status = None
        yield from _gauge("store_up", "0 while a store cannot be read.", status is not None)
        yield from _of_store(status) if status else ()
    elif source is not None and service.relay:
        yield from _of_records(source.records, source.rejected)
        yield from _of_distortion(source.distortion)


def _histogram(
    name: str, meaning: str, bounds: Sequence[float], counts: Sequence[int], total: float
) -> Metric:
    buckets = zip([*map(str, bounds), "+Inf"], accumulate(counts), strict=True)
    return HistogramMetricFamily(f"jlstream_{name}", meaning, list(buckets), total)


def _gauge(name: str, meaning: str, value: float | None) -> Iterator[Metric]:
    """Yield a gauge, unless its value is not known."""
    if value is not None:
        yield GaugeMetricFamily(f"jlstream_{name}", meaning, value)


def _labelled(name: str, meaning: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    family = GaugeMetricFamily(f"jlstream_{name}", meaning, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family


def _of_records(records: int, rejected: int) -> Iterator[Metric]:
    yield CounterMetricFamily("jlstream_records", "Records committed.", records)
    yield CounterMetricFamily("jlstream_rejected", "Records sent to the dead letters.", rejected)


def _of_source(source: SourceMetrics) -> Iterator[Metric]:
    yield from _gauge("lag_records", "Records waiting in Kafka.", source.lag)
    yield from _gauge(
        "source_up", "0 while the source is unreachable.", source.state != "unreachable"
    )
    yield CounterMetricFamily("jlstream_gaps", "Times that Kafka lost records.", source.gaps)
    yield CounterMetricFamily(
        "jlstream_vectorless", "Rows passed over for want of a vector.", source.vectorless
    )
    yield _histogram(
        "searchable_seconds",
        "Time from a record's Kafka timestamp until it is committed and searchable.",
        SEARCHABLE_BOUNDS,
        source.searchable_counts,
        source.searchable_sum,
    )


def _of_store(status: Mapping[str, Any]) -> Iterator[Metric]:
    yield from _of_records(status["written"], status["rejected"])
    yield from _gauge("points", "Live points.", status["count"])
    yield from _gauge("segments", "Lists of the index.", status["segments"])
    yield from _gauge("index_bytes", "Memory held by the index.", status["index_bytes"])
    yield from _gauge("disk_bytes", "Size of the store.", status["disk_bytes"])
    yield from _of_distortion(status["distortion"])
    recall = status["recall"] or {}
    yield from _gauge("recall", "Recall of sampled queries, at their own k.", recall.get("value"))
    yield from _gauge("recall_low", "Low end of its 95% interval.", recall.get("low"))
    yield from _gauge("recall_high", "High end of its 95% interval.", recall.get("high"))
    yield from _gauge("recall_target", "index.target_recall.", status["target_recall"])
    yield from _gauge("recall_k", "The commonest k of those queries.", recall.get("k"))
    yield from _gauge(
        "band_outside",
        "Share of sampled exact distances outside their estimates' bands.",
        (status["bands"] or {}).get("outside"),
    )


def _of_distortion(report: Mapping[str, Any] | None) -> Iterator[Metric]:
    yield from _gauge(
        "distortion_alarm",
        "1 while distortion is beyond what chance explains.",
        report is not None and report["alarm"] is not None,
    )
    if report is None:
        return
    yield from _gauge("distortion_eps", "monitor.eps.", report["eps"])
    yield from _gauge(
        "distortion_expected_outside",
        "Share of pairs that the law puts outside 1±eps.",
        report["expected_outside"],
    )
    groups = {"random": report} | {name: report[name] for name in ("near", "recent", "recent_near")}
    yield _labelled(
        "distortion_outside",
        "Share of sampled pairs outside 1±eps.",
        ["pairs"],
        {(name,): group["outside"] for name, group in groups.items() if group["pairs"]},
    )
    yield _labelled(
        "distortion_ratio",
        "Quantiles of squared distance after the map over that before.",
        ["pairs", "level"],
        {
            (name, level): ratio
            for name, group in groups.items()
            for level, ratio in group["quantiles"].items()
        },
    )
