import json
import re
import shutil
import sys

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import jlstream
from jlstream.cli import main
from tests.support import command
from tests.support.monitor import kernel_twins, normal
from tests.support.needs import data_file, need
from tests.support.report import Page, report

HOSTILE = ["<script>alert(1)</script>", "$\\frac{$", "_hidden", "a&b\x1b[2J\x00", "小麦"]
FACES = {10: (18.4, 16), 20: (9.5, 12), 50: (4.5, 7), 100: (3.7, 6), 200: (3.4, 4)}
"""At each dim, the reference mean of 50 seeds and the range between its least and most."""


def write_lines(path, vectors, payloads):
    records = [
        {"id": at, "vector": vector, "payload": payload}
        for at, (vector, payload) in enumerate(zip(vectors.tolist(), payloads, strict=True))
    ]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.fixture
def plain(tmp_path):
    np.save(tmp_path / "plain.npy", normal(40, 20))
    return tmp_path / "plain.npy"


def test_the_faces_reproduce_the_reference_errors(tmp_path):
    flags = ["--kind", "gaussian", "--dim", 200, "--dims", "10,20,50,100,200", "--seeds", 50]
    page = report(tmp_path, data_file("orl_faces.npz"), "--label", "person", *flags)
    assert "Without a map, 3 of 40 are wrong" in page.text
    for dim, (reference, spread) in FACES.items():
        mean, least, most = map(float, page.table("errors")[str(dim)])
        deviation = spread / 4.5  # The expected range of 50 normal draws.
        assert mean == pytest.approx(reference, abs=3.5 * deviation * np.sqrt(2 / 50))
        assert most - least == pytest.approx(spread, abs=3.5 * deviation)


def test_the_wheat_is_drawn_by_variety(tmp_path):
    page = report(tmp_path, data_file("wheat_seeds.csv"), "--label", "variety")
    assert "7 → 7" in page.text
    assert "these two hold 99% of its variance" in page.text
    titles = ["two random directions", "two principal components"]
    assert page.words("planes") == [*titles, "variety", "1", "2", "3"]


def test_the_same_file_gives_the_same_page_without_the_seed(tmp_path, plain):
    command.jlstream("report", plain, "--dim", 8, "--seed", 918273645, cwd=tmp_path)
    page = Page(tmp_path / "report.html")
    assert page.html == report(tmp_path, plain, "--dim", 8, "--seed", 918273645).html
    assert list(page.sections) == ["ratios", "recall", "planes"]
    assert page.table("ratios")["random"][0] == "780"
    assert "cannot be met at dim 8" in page.text
    assert "918273645" not in page.text


def test_the_page_and_the_terminal_open_with_the_answer(tmp_path, capsys):
    np.save(tmp_path / "x.npy", normal(400, 3) @ normal(3, 64, seed=1))
    page = report(tmp_path, tmp_path / "x.npy", "--seeds", 2)
    shown = " ".join(capsys.readouterr().out.split())
    least = {int(dim): float(row[1].split()[1][1:]) for dim, row in page.table("recall").items()}
    dim = min(dim for dim, recall in least.items() if recall >= 0.99)
    headline = f"The smallest dim tried that serves this data is {dim}, of 64."
    assert shown.startswith(headline)
    assert re.search("<h2>(.*?)</h2>", page.html)[1] == headline
    for text in shown, page.text:
        assert "Stores default to cosine: add --metric cosine." in text
    chosen = report(tmp_path, tmp_path / "x.npy", "--seeds", 1, "--dims", 4, "--metric", "l2")
    assert "cosine" not in chosen.text + capsys.readouterr().out


# Old matplotlib calls names that pyparsing has deprecated.
@pytest.mark.filterwarnings("error", "ignore:.* deprecated - use|.*argument is deprecated")
def test_users_text_stays_text_and_the_page_loads_nothing(tmp_path):
    name = "<b>$kind$"
    payloads = [{name: label} for label in HOSTILE * 10]
    page = report(tmp_path, write_lines(tmp_path / "<i>&.jsonl", normal(50, 4), payloads))
    shown = {name, "<script>alert(1)</scrip…", "$\\frac{$", "_hidden", "a&b\\x1b[2J\\x00", "小麦"}
    assert shown <= set(page.words("planes"))
    need(shutil.which("chromium"), "chromium is not installed")
    with sync_playwright() as playwright:
        offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        tab = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*offline, "--no-proxy-server"]
        ).new_page()
        asked = []
        tab.on("request", lambda request: asked.append(request.url))
        tab.goto(page.path.as_uri(), timeout=120_000)
        assert tab.inner_text("h1") == "jlstream report: <i>&.jsonl"
        assert tab.locator("script, b, i").count() == 0
        assert tab.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
    assert [url[:5] for url in asked if not url.startswith("data:")] == ["file:"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vectors", [np.zeros((30, 5)), np.eye(2), np.arange(9.0)[:, None]])
def test_degenerate_files_still_get_a_page(tmp_path, vectors):
    np.save(tmp_path / "x.npy", vectors)
    page = report(tmp_path, tmp_path / "x.npy", "--seeds", 1)
    assert "nan" not in page.text.split()
    assert page.table("recall")["1"][1].startswith("1.000")


def test_rejected_records_and_an_alarm_are_shown(tmp_path, capsys):
    vectors = kernel_twins(jlstream.Projection(input_dim=64, dim=32, seed=5), 50)
    vectors[7, 3] = np.nan
    np.save(tmp_path / "x.npy", vectors)
    page = report(tmp_path, tmp_path / "x.npy", "--dim", 32, "--seed", 5, "--sample", 30)
    assert "49, of which 30 were drawn at random" in page.text
    for text in page.text, capsys.readouterr().err:
        assert "Records rejected and left out: 1" in text
        assert "kernel" in text


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["--dims", "4,21"], "--dims has 21, above the vectors' 20"),
        (["--dim", "21"], "--dim is 21, above input_dim (20)"),
        (["--eps", "1.5"], "--eps is 1.5"),
        (["--seeds", "0"], "--seeds is 0"),
        (["--sample", "1"], "--sample is 1"),
        (["--label", "kind"], "'kind'"),
        (["-o", "missing/page.html"], "a folder that exists"),
        (["-o", "plain.npy"], "overwrite the input"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(plain, words, problem, capsys, monkeypatch):
    monkeypatch.chdir(plain.parent)
    assert main(["report", str(plain), *words]) == 1
    assert problem in capsys.readouterr().err
    assert list(plain.parent.iterdir()) == [plain]


def test_one_vector_is_too_few(tmp_path, capsys):
    np.save(tmp_path / "x.npy", np.ones(5))
    assert main(["report", str(tmp_path / "x.npy")]) == 1
    assert "fewer than two vectors" in capsys.readouterr().err


def test_a_missing_extra_is_named(plain, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["report", str(plain)]) == 1
    assert "`report` extra" in capsys.readouterr().err
