"""Readiness, metrics and the example alerts."""

import re

import numpy as np
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from jlstream.batch import Batch, Rejected
from jlstream.kafka.status import SourceStatus
from jlstream.server.options import ServerOptions
from jlstream.server.serving import serve
from jlstream.sources.meter import SourceMeter
from tests.support.broker import wait_for
from tests.support.needs import ROOT
from tests.support.server import POINTS, client_of, open_engine, refusal, result, site


def scrape(http):
    return {
        (sample.name, *sample.labels.values()) if sample.labels else sample.name: sample.value
        for family in text_string_to_metric_families(http.get("/metrics").text)
        for sample in family.samples
    }


def test_readiness_follows_the_lag(tmp_path):
    meter = SourceMeter()
    with site(tmp_path, meter=meter, ready_max_lag=100) as served:
        for standing, status in (
            (SourceStatus("starting"), 503),
            (SourceStatus("running", lag=101), 503),
            (SourceStatus("running", lag=100), 200),
            (SourceStatus("unreachable", "no broker"), 200),
        ):
            meter.set_status(standing)
            assert served.http.get("/readyz").status_code == status
            assert scrape(served.http)["jlstream_ready"] == (status == 200)
            assert served.http.get("/healthz").status_code == 200
            assert result(served.http.post(f"{POINTS}/count")) == {"count": 0}


def test_a_store_that_comes_later_is_served_from_then_on(tmp_path):
    with (
        open_engine(tmp_path) as engine,
        serve(ServerOptions(port=0), None, None, writable=False) as server,
        client_of(server.url) as http,
    ):
        assert "not open yet" in refusal(http.get("/readyz"), 503)
        assert "not open yet" in refusal(http.post(f"{POINTS}/query", json={"query": 1}), 503)
        assert scrape(http)["jlstream_ready"] == 0
        server.attach(engine)
        assert http.get("/readyz").status_code == 200
        assert result(http.post(f"{POINTS}/query", json={"query": [1, 0, 0, 0]})) == {"points": []}


def test_a_relay_serves_health_and_metrics_alone():
    meter = SourceMeter()
    meter.set_status(SourceStatus("running", lag=3))
    meter.count(records=5, rejected=1)
    with (
        serve(ServerOptions(port=0), None, meter, writable=False, relay=True) as server,
        client_of(server.url) as http,
    ):
        assert http.get("/readyz").status_code == 200
        figures = scrape(http)
        assert (figures["jlstream_records_total"], figures["jlstream_rejected_total"]) == (5, 1)
        assert "a relay serves" in refusal(http.get("/collections"), 404)


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    meter = SourceMeter()
    store = {"input_dim": 128, "dim": 64}
    with site(tmp_path_factory.mktemp("store"), store=store, meter=meter) as served:
        vectors = served.fill(400)
        served.engine.write(Batch([], vectors[:0], rejected=[Rejected("t[0]@4", "not JSON")] * 2))
        meter.set_status(SourceStatus("running", lag=42))
        meter.observe_searchable(np.array([0.004, 0.07, 5000]))
        for id_ in (1, 2, 3, "unknown"):
            served.http.post(f"{POINTS}/query", json={"query": id_})
        needed = {"jlstream_recall", ("jlstream_distortion_outside", "random")}
        wait_for(lambda: needed <= scrape(served.http).keys())
        return scrape(served.http)


def test_metrics_tell_what_happened(figures):
    expected = {
        "jlstream_points": 400,
        "jlstream_records_total": 400,
        "jlstream_rejected_total": 2,
        "jlstream_lag_records": 42,
        "jlstream_source_up": 1,
        "jlstream_query_seconds_count": 3,
        "jlstream_distortion_alarm": 0,
        "jlstream_searchable_seconds_count": 3,
        ("jlstream_searchable_seconds_bucket", "0.05"): 1,
        ("jlstream_searchable_seconds_bucket", "0.1"): 2,
        ("jlstream_http_responses_total", "404"): 1,
    }
    assert {name: figures[name] for name in expected} == expected
    assert figures["jlstream_recall_low"] < figures["jlstream_recall"] <= 1
    # A ratio at 128 → 64 has a standard deviation of 0.124, and their median far less.
    assert figures["jlstream_distortion_ratio", "0.5", "random"] == pytest.approx(1, abs=0.12)


def test_the_alerts_and_the_manual_name_the_metrics_that_are_served(figures):
    def families(names):
        return {re.sub(r"_(bucket|count|sum)$", "", name) for name in names}

    served = {name if isinstance(name, str) else name[0] for name in figures}
    [group] = yaml.safe_load((ROOT / "configs/alerts.yaml").read_text())["groups"]
    assert set(re.findall(r"jlstream_\w+", " ".join(r["expr"] for r in group["rules"]))) <= served
    manual = (ROOT / "docs/http.md").read_text().partition("## Metrics")[2]
    ours = families(name for name in served if name.startswith("jlstream_"))
    assert families(re.findall(r"jlstream_\w+", manual)) == ours


def test_readyz_fails_and_says_why_while_records_wait_and_none_is_committed(tmp_path):
    now = 0
    meter = SourceMeter(clock=lambda: now)
    with site(tmp_path, meter=meter) as served:

        def after(seconds, status=None):
            nonlocal now
            now += seconds
            if status:
                meter.set_status(status)
            response = served.http.get("/readyz")
            return response.status_code == 200 or refusal(response, 503)

        waiting, idle = SourceStatus("running", lag=5), SourceStatus("running", lag=0)
        assert after(0, waiting) is after(59, waiting) is True
        assert "its client brings none" in after(2, waiting)
        assert "registry is down" in after(1, SourceStatus("unreachable", "registry is down", 5))
        meter.count(records=1)
        assert after(1, waiting) is after(1, idle) is after(600, idle) is True
        assert "has not returned" in after(61)
        assert after(0, SourceStatus("unreachable", "Kafka is down")) is after(600) is True
