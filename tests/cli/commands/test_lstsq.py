import json

import numpy as np
import pandas as pd
import pytest

from jlstream.cli import main
from jlstream.runner.jobs import lstsq
from jlstream.solvers import StreamingSketch
from tests.support.cli import write_config, write_lines
from tests.support.command import jlstream
from tests.support.problems import excess

NAMES = ["area", "age", "rooms"]
_RANDOM = np.random.default_rng(0)
A = _RANDOM.standard_normal((3000, 3)) * [100, 1, 0.01]
B = A @ [0.02, -1, 50] + 7 + 0.1 * _RANDOM.standard_normal(3000)
HOUSES = pd.DataFrame(A, columns=NAMES).assign(city="Bern", price=B)
PRICE = ("--target", "price")


@pytest.fixture
def fit(capsys):
    def run(*words):
        code = main(["lstsq", "--json", *map(str, words)])
        out, run.log = capsys.readouterr()
        assert code == 0, run.log
        return json.loads(out)

    return run


@pytest.fixture
def refusal(capsys):
    def run(*words):
        assert main(["lstsq", *map(str, words)]) == 1
        out, log = capsys.readouterr()
        assert not out
        return log

    return run


def csv(path, rows=slice(None)):
    HOUSES[rows].to_csv(path, index=False)
    return path


def terms(result):
    return [*result["coefficients"].values(), result["intercept"]]


def assert_fits_all_rows(result):
    assert result["rows"] == 3000
    assert excess(np.column_stack([A, np.ones(3000)]), B, terms(result)) < 1.01
    assert result["estimated_residual"] == pytest.approx(0.1 * 3000**0.5, rel=0.06)


def test_a_piped_table_is_fitted_and_shown_by_name():
    shown = jlstream("lstsq", "-", *PRICE, "--seed", 1, input=HOUSES.to_csv()).stdout
    first, *lines, last = shown.splitlines()
    assert first == "price, fitted to 3,000 rows:"
    found = {name: float(value) for name, value in map(str.split, lines)}
    true = {"area": 0.02, "age": -1, "rooms": 50, "(intercept)": 7}
    assert found == pytest.approx(true, rel=0.02)
    assert float(last.split()[5].rstrip(",")) == pytest.approx(0.1, rel=0.06)


def test_every_layout_of_the_rows_gives_the_same_fit(tmp_path, fit):
    HOUSES.to_parquet(tmp_path / "x.parquet")
    np.savez(tmp_path / "x.npz", vectors=A, price=B)
    np.save(tmp_path / "x.npy", np.column_stack([A, B]))
    records = ({"vector": a, "payload": {"price": b}} for a, b in zip(A.tolist(), B, strict=True))
    write_lines(tmp_path / "x.jsonl", records)
    write_lines(tmp_path / "x.ndjson", HOUSES.to_dict("records"))
    same = ("--seed", 1, "--part", "houses")
    expected = fit(csv(tmp_path / "x.csv"), *PRICE, *same)
    assert list(expected["coefficients"]) == NAMES
    assert_fits_all_rows(expected)
    for name in "parquet", "npz", "jsonl", "ndjson", "npy":
        result = fit(tmp_path / f"x.{name}", "--target", 4 if name == "npy" else "price", *same)
        assert terms(result) == pytest.approx(terms(expected), rel=1e-9)


def test_columns_may_be_chosen_and_the_intercept_left_out(tmp_path, fit):
    result = fit(
        csv(tmp_path / "x.csv"), *PRICE, "--columns", "rooms, age", "--no-intercept", "--seed", 1
    )
    assert (list(result["coefficients"]), result["intercept"]) == (["rooms", "age"], None)
    assert excess(A[:, [2, 1]], B, terms(result)[:-1]) < 1.01


def test_dependent_columns_are_fitted_with_a_warning(tmp_path, fit):
    HOUSES.assign(months=12 * HOUSES.age).to_csv(tmp_path / "x.csv")
    result = fit(tmp_path / "x.csv", *PRICE, "--seed", 1)
    found = result["coefficients"]
    assert found["age"] + 12 * found["months"] == pytest.approx(-1, rel=0.01)
    assert result["rank"] == 4
    assert "one of many equal fits" in fit.log


def test_a_file_that_has_grown_is_resumed_but_one_that_has_changed_is_not(tmp_path, fit, refusal):
    file, saving = tmp_path / "x.csv", (*PRICE, "--sketch", tmp_path / "fit.sketch")
    assert fit(csv(file, slice(1000)), *saving, "--seed", 1)["rows"] == 1000
    resumed = fit(csv(file), *saving)
    assert terms(resumed) == pytest.approx(terms(fit(file, *PRICE, "--seed", 1)), rel=1e-9)
    assert fit(file, *saving) == resumed
    for rows in slice(2999), slice(None, None, -1):
        assert "has changed since its first 3,000 rows" in refusal(csv(file, rows), *saving)
    assert fit(*saving) == resumed


def test_a_pass_that_stops_goes_on_from_its_last_save(tmp_path, fit, refusal, monkeypatch):
    monkeypatch.setattr(lstsq, "_SAVE_SECONDS", -1)
    words = (csv(tmp_path / "a.csv", slice(1000)), tmp_path / "b.csv", *PRICE, "--seed", 1)
    assert "b.csv: No such file" in refusal(*words, "--sketch", tmp_path / "fit.sketch")
    assert StreamingSketch.load(tmp_path / "fit.sketch").rows == 1000
    csv(tmp_path / "b.csv", slice(1000, None))
    assert_fits_all_rows(fit(*words, "--sketch", tmp_path / "fit.sketch"))


def test_sketches_of_different_files_merge_and_none_counts_twice(tmp_path, fit, refusal):
    one, other = tmp_path / "one", tmp_path / "other"
    fit(csv(tmp_path / "a.csv", slice(1000)), *PRICE, "--sketch", one, "--seed", 1)
    fit(csv(tmp_path / "b.csv", slice(1000, None)), *PRICE, "--sketch", other, "--seed", 2)
    assert_fits_all_rows(fit(one, other, tmp_path / "a.csv", *PRICE))
    assert "would count twice" in refusal(one, one, *PRICE)
    assert "made with target price, not age" in refusal(one, "--target", "age")


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("x.csv --target prize", "x.csv has no numeric column 'prize'. Did you mean 'price'?"),
        ("x.csv --target city", "no numeric column 'city'. It has: area, age, rooms, price"),
        ("x.csv --target age --columns age", "a column is named twice"),
        ("nan.csv --target price", "nan.csv:7: column 'age'"),
        ("short.csv --target price", "fewer rows (3) than columns (4)"),
        ("--target price", "no rows to fit"),
        ("x.csv --target price --eps 1", "--eps is 1"),
        ("x.csv --target price --sketch x.csv", "x.csv is not a saved sketch"),
        ("x.csv --target price --sketch no/fit", "the folder no does not exist"),
        ("library.sketch --target price", "has no column names"),
        ("x.csv short.csv --target price --part a", "Give exactly one"),
        ("x.csv --target price --bootstrap-servers kafka", "no effect without --topic"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, refusal, words, problem):
    monkeypatch.chdir(tmp_path)
    csv("x.csv", slice(20))
    csv("short.csv", slice(3))
    HOUSES[:20].assign(age=HOUSES.age.drop(5)).to_csv("nan.csv", index=False)
    StreamingSketch(3, sketch_size=8).save("library.sketch")
    assert problem in refusal(*words.split())


def send(broker, topic, records, partition=0):
    messages = [(None, json.dumps(record).encode()) for record in records]
    broker.send(topic, messages, partition=partition)


def test_a_topic_is_fitted_and_resumed_from_the_sketchs_offsets(tmp_path, broker, fit, refusal):
    topic, rows = broker.topic(3), HOUSES.assign(id=range(3000)).to_dict("records")
    words = ("--topic", topic, "--bootstrap-servers", broker.address)
    saving = (*words, *PRICE, "--sketch", tmp_path / "fit.sketch")
    send(broker, topic, [rows[0] | {"age": None}, *rows[:500]])
    broker.send(topic, [(None, b"{broken"), (b"7", None)], partition=0)
    send(broker, topic, rows[500:1000], partition=1)
    first = fit(*saving, "--seed", 1)
    assert (first["rows"], first["rejected"], list(first["coefficients"])) == (1000, 3, NAMES)
    assert f"{topic}[0]@0: the record has no numeric column 'age'" in fit.log

    send(broker, topic, rows[1000:2000], partition=1)
    send(broker, topic, rows[2000:], partition=2)
    resumed = fit(*saving)
    assert_fits_all_rows(resumed)
    assert resumed["rejected"] == 3
    assert terms(resumed) == pytest.approx(terms(fit(*words, *PRICE, "--seed", 1)), rel=1e-9)
    assert "Did you mean 'price'?" in (log := refusal(*words, "--target", "prize"))
    assert "3,003 records rejected" in log


def test_a_configs_topic_of_vectors_is_fitted_to_a_payload_field(tmp_path, broker, fit):
    topic = broker.topic()
    records = [{"vector": a, "payload": {"price": b}} for a, b in zip(A.tolist(), B, strict=True)]
    send(broker, topic, [*records, {"vector": [1, 2, 3]}, {"vector": [1], "price": 1}])
    source = {"kind": "kafka", "topic": topic, "bootstrap_servers": broker.address}
    config = write_config(tmp_path, source=source, store={"path": tmp_path / "store"})
    result = fit("--config", config, *PRICE, "--seed", 1)
    assert_fits_all_rows(result)
    assert (list(result["coefficients"]), result["rejected"]) == (["1", "2", "3"], 2)
    assert not (tmp_path / "store").exists()
