"""The dashboard in real Chromium."""

import shutil
from urllib.parse import quote

import numpy as np
import orjson
import pytest
from playwright.sync_api import expect, sync_playwright

from jlstream.batch import Batch, Rejected
from jlstream.kafka.status import SourceStatus
from jlstream.sources.meter import SourceMeter
from tests.support.broker import wait_for
from tests.support.needs import need
from tests.support.server import create, hosting, site

MARKUP = '<img src=x onerror="window.ran=1"><script>window.ran=1</script><b>&amp;'
STORE = {"input_dim": 128, "dim": 64}


@pytest.fixture(scope="module")
def browser():
    need(shutil.which("chromium"), "chromium is not installed")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--disable-background-networking", "--no-proxy-server", offline],
        )


@pytest.fixture
def page(browser):
    page = browser.new_page()
    page.set_default_timeout(60_000)
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    yield page
    page.close()
    assert faults == []


def look_up(page, id_):
    page.get_by_label("Neighbours").fill(id_)
    page.get_by_role("button", name="Look up").click()


def test_the_page_follows_the_stream_and_loads_nothing_from_outside(page, tmp_path):
    meter, requested = SourceMeter(), []
    page.on("request", lambda request: requested.append(request.url))
    with site(tmp_path, store=STORE, meter=meter) as served:
        meter.set_status(SourceStatus("running", lag=0, caught_up=True))
        page.goto(f"{served.url}/dashboard")
        expect(page.locator("#state")).to_have_text("Live")
        expect(page.locator("#points .figure")).to_have_text("0")
        expect(page.locator("#recall .note")).to_have_text("not measured yet")

        served.fill(1200)
        meter.observe_searchable(np.full(1200, 0.03))
        meter.set_status(SourceStatus("running", lag=54_321))
        expect(page.locator("#points .figure")).to_have_text("1,200")
        expect(page.locator("#rate .note")).to_have_text("1,200 in, 0 rejected")
        assert page.evaluate("readings.some((reading) => reading.rate > 0)")
        expect(page.locator("#lag .figure")).to_contain_text("54,321")
        expect(page.locator("#lag .note")).to_have_text("99% searchable within 50 ms")
        expect(page.locator("#state")).to_have_text("Not ready")
        expect(page.locator("#recall .note")).to_contain_text("from")
        expect(page.locator("#distortion-note")).to_contain_text("pairs lie outside")
        expect(page.locator("#histogram .bar")).to_have_count(40)
        expect(page.locator("#histogram .law")).to_be_visible()
        expect(page.locator("#points .extent")).to_contain_text("0 to 1,200")
        expect(page.locator("#lookup-note")).to_have_text("Nearest to 0 · n: 0")

        meter.set_status(SourceStatus("unreachable", MARKUP))
        expect(page.locator("#notices")).to_contain_text(MARKUP)
        page.set_viewport_size({"width": 375, "height": 700})
        wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 375)
    expect(page.locator("#state")).to_contain_text("No answer since")
    assert all(url.startswith((served.url, "data:")) for url in requested)


def test_markup_in_ids_payloads_and_causes_stays_text(page, tmp_path):
    with site(tmp_path) as served:
        vectors = np.array([[1, 0, 0, 0], [1, 0.1, 0, 0], [1, 1, 0, 0]], np.float32)
        payloads = [None, orjson.dumps({"<i>": "<b>bold</b>"}), None]
        rejected = [Rejected(MARKUP, f"the id {MARKUP} is wrong")]
        served.engine.write(Batch([7, MARKUP, 2**53 + 1], vectors, payloads, rejected=rejected))
        page.goto(f"{served.url}/dashboard")
        expect(page.locator("#rejections td").nth(1)).to_have_text(MARKUP)
        expect(page.locator("#rejections td").nth(2)).to_have_text(rejected[0].cause)

        look_up(page, "7")
        expect(page.locator("#hits td")).to_have_text(
            [MARKUP, "0.9950", "<i>: <b>bold</b>", "9007199254740993", "0.7071", ""]
        )
        page.locator("#hits button").first.click()
        expect(page.locator("#lookup-note")).to_have_text(f"Nearest to {MARKUP} · <i>: <b>bold</b>")
        assert page.locator("main :is(img, script, b, i)").count() == 0
        look_up(page, "<b>none</b>")
        expect(page.locator("#lookup-note")).to_have_text("No point has the id <b>none</b>")
        assert page.evaluate("window.ran") is None


def test_a_locked_dashboard_asks_for_the_key(page, tmp_path):
    with site(tmp_path, api_key="writer", read_only_api_key="reader") as served:
        served.fill(30)
        assert page.goto(f"{served.url}/dashboard").status == 401
        page.get_by_label("API key").fill("wröng€")
        page.keyboard.press("Enter")
        expect(page.locator("#login-error")).to_have_text("That key is wrong.")
        expect(page.locator("main")).to_be_hidden()
        page.get_by_label("API key").fill("reader")
        page.keyboard.press("Enter")
        expect(page.locator("#points .figure")).to_have_text("30")
        page.reload()
        look_up(page, "3")
        expect(page.locator("#lookup-note")).to_contain_text("Nearest to 3")
        expect(page.locator("#hits tr")).to_have_count(10)


def test_recall_is_flagged_only_when_its_whole_interval_is_below_the_target(
    page, tmp_path, monkeypatch
):
    recall = {"value": 0.97, "low": 0.95, "high": 0.995, "queries": 500}
    with site(tmp_path) as served:
        status = served.engine.status()
        monkeypatch.setattr(served.engine, "status", lambda: status | {"recall": recall})
        page.goto(f"{served.url}/dashboard")
        expect(page.locator("#recall .figure")).to_contain_text("0.970")
        expect(page.locator("#state")).to_have_text("Live")
        recall["high"] = 0.985
        expect(page.locator("#state")).to_have_text("Low recall")


def test_each_collection_can_be_chosen(page, tmp_path):
    names = ["a&amp; %41#", "named"]
    with hosting(tmp_path) as served:
        page.goto(f"{served.url}/dashboard")
        expect(page.locator("#state")).to_contain_text("no collection has been created")
        for name, vector_name, count in zip(names, ("", "text"), (2, 3), strict=True):
            create(served.http, name, vectors={vector_name: {"size": 3, "distance": "Dot"}})
            batch = {"ids": list(range(count)), "vectors": {vector_name: np.eye(count, 3).tolist()}}
            served.http.put(f"/collections/{quote(name)}/points", json={"batch": batch})
        for name, count in ((names[1], 3), (names[0], 2)):
            page.get_by_label("Collection").select_option(name)
            expect(page.locator("#points .figure")).to_have_text(str(count))
            expect(page.locator("#hits tr")).to_have_count(count - 1)
