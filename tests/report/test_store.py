import numpy as np
import pytest

from jlstream import Collection, Projection
from jlstream.cli import main
from jlstream.report import sample
from tests.support.monitor import kernel_twins, normal
from tests.support.report import report

MAP = {"input_dim": 48, "dim": 24, "seed": 918273645}
LABELS = np.arange(300) % 3
VECTORS = normal(300, 48) + normal(3, 48, seed=1)[LABELS]


def filled(path, **options):
    points = Collection.open(path, metric="l2", **MAP, **options)
    points.upsert(list(range(300)), VECTORS, [{"kind": int(label)} for label in LABELS])
    return points


def test_a_running_store_gets_the_report_of_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_PAGE", 100)
    np.savez(tmp_path / "x.npz", vectors=VECTORS, kind=LABELS)
    of_file = report(tmp_path, tmp_path / "x.npz", "--dim", 24, "--seed", MAP["seed"])
    with filled(tmp_path / "store") as points:
        points.upsert(["gone"], np.ones((1, 48)))
        points.delete(["gone"])
        of_store = report(tmp_path, "--store", tmp_path / "store")
    assert len(of_store.sections) == 4
    assert of_store.sections == of_file.sections
    assert str(MAP["seed"]) not in of_store.text
    assert Projection(**MAP).fingerprint not in of_store.text


def test_without_originals_the_distances_are_the_monitors(tmp_path):
    filled(tmp_path / "store", keep_originals=False).close()
    page = report(tmp_path, tmp_path / "store", "--sample", 100)
    assert "keeps no originals" in page.text
    assert "300, of which 100" in page.text
    assert page.table("ratios")["random"][0] == "1,024"
    assert max(map(int, page.table("recall"))) == 24


def test_a_stores_alarm_is_on_its_page_even_if_the_sample_misses_it(tmp_path):
    with filled(tmp_path / "store") as points:
        points.upsert(list(range(300, 3300)), kernel_twins(Projection(**MAP), 3000))
    assert "kernel" in report(tmp_path, tmp_path / "store", "--sample", 2).text


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["--dim", "8"], "A store has its own"),
        (["--label", "knd"], "Use one of: 'kind'"),
        (["--label-columns", "kind"], "do not apply to a store"),
    ],
)
def test_mistakes_are_named(tmp_path, words, problem, capsys):
    filled(tmp_path / "store").close()
    assert main(["report", "--store", str(tmp_path / "store"), *words]) == 1
    assert problem in capsys.readouterr().err
