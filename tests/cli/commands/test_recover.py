import json

import numpy as np
import pytest
from scipy import fft

import jlstream as library
from jlstream.cli import main
from tests.support.cli import write_lines
from tests.support.command import jlstream
from tests.support.problems import error, sparse_signal

MAP = library.Projection(input_dim=512, dim=128, seed=3)
STATED = ("--input-dim", 512, "--seed", 3)
SPARSE = np.array([sparse_signal(512, 8, seed) for seed in range(3)])
DENSE = sparse_signal(512, 512)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def recover(capsys):
    """Return the records on standard output, and the log."""

    def run(*words, expect=0):
        code = main(["recover", *map(str, words)])
        out, log = capsys.readouterr()
        assert code == expect, log
        return [json.loads(line) for line in out.splitlines()], log

    return run


def vectors(records):
    return np.array([record["vector"] for record in records])


def fill_store(metric="l2", keep_originals=False):
    settings = {"input_dim": 512, "dim": 128, "seed": 3, "keep_originals": keep_originals}
    points = library.Collection.open("store", metric=metric, **settings)
    points.upsert(["a", 7, "c"], SPARSE, [{"n": 0}, {"n": 1}, {"n": 2}])
    return points


def test_recover_undoes_project():
    np.save("x.npy", SPARSE)
    jlstream("project", "x.npy", "y.npy", "--kind", "gaussian", "--dim", 128, "--seed", 3)
    jlstream("recover", "y.npy", "-o", "back.npy", "--kind", "gaussian", *STATED)
    np.testing.assert_allclose(np.load("back.npy"), SPARSE, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "allowed"),
    [
        ("--method omp --sparsity 8", 1e-5),
        ("--method lasso --penalty 0.001", 0.01),
        ("--noise 0.001", 0.01),
    ],
)
def test_each_method_serves(recover, flags, allowed):
    np.save("y.npy", MAP(SPARSE))
    records, _ = recover("y.npy", *STATED, *flags.split())
    assert allowed / 1000 < error(vectors(records), SPARSE) < allowed


def test_images_that_are_sparse_in_another_basis(recover):
    images = fft.idctn(SPARSE.reshape(3, 16, 32), axes=(1, 2), norm="ortho").reshape(3, 512)
    np.save("y.npy", MAP(images))
    records, _ = recover("y.npy", *STATED, "--basis", "dct", "--shape", "16x32")
    assert error(vectors(records), images) < 1e-5


def test_a_vector_that_fails_is_left_out_and_the_exit_code_says_so(tmp_path, recover):
    signals = {"good": SPARSE[0], "dense": DENSE}
    lines = [{"id": name, "vector": MAP(x).tolist(), "n": 1} for name, x in signals.items()]
    file = write_lines(tmp_path / "y.jsonl", lines)
    records, log = recover(file, *STATED, expect=1)
    assert [(record["id"], record["payload"]) for record in records] == [("good", {"n": 1})]
    assert "id dense is left out" in log
    assert "1 of 2 vectors could not be recovered" in log
    assert "Nothing is written" in recover(file, *STATED, "-o", "back.npy", expect=1)[1]
    assert list(tmp_path.iterdir()) == [file]


def test_a_wrong_seed_writes_nothing(tmp_path, recover):
    np.save("y.npy", MAP(SPARSE[:1]))
    _, log = recover("y.npy", "--input-dim", 512, "--seed", 4, "-o", "back.npz", expect=1)
    assert "Check the map" in log
    assert not (tmp_path / "back.npz").exists()


def test_nearly_sparse_vectors_are_accepted_on_request_unless_the_steps_run_out(recover):
    x = SPARSE[:1] + 1e-3 * DENSE
    np.save("y.npy", MAP(x))
    assert "add --approximate" in recover("y.npy", *STATED, expect=1)[1]
    assert error(vectors(recover("y.npy", *STATED, "--approximate")[0]), x) < 0.03
    _, log = recover("y.npy", *STATED, "--approximate", "--max-steps", 3, expect=1)
    assert "did not converge" in log


@pytest.mark.parametrize("metric", ["l2", "dot", "cosine"])
def test_points_of_a_running_store_without_originals_come_back_by_id(recover, metric):
    with fill_store(metric):
        records, _ = recover("--store", "store", "--id", 7, "--id", "a")
    assert [(each["id"], each["payload"]) for each in records] == [(7, {"n": 1}), ("a", {"n": 0})]
    assert error(vectors(records), SPARSE[[1, 0]]) < 1e-5


def test_a_store_lends_its_map_to_a_file(recover):
    fill_store(keep_originals=True).close()
    np.save("y.npy", MAP(SPARSE))
    assert error(vectors(recover("y.npy", "--store", "store")[0]), SPARSE) < 1e-5
    assert "keeps its originals" in recover("--store", "store", "--id", "a", expect=1)[1]


def test_an_id_that_the_store_lacks_is_named(recover):
    fill_store().close()
    records, log = recover("--store", "store", "--id", "a", "--id", "b", expect=1)
    assert not records
    assert "has no point with the id 'b'" in log


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("y.npy", "the map is not known"),
        ("--store store", "give either a FILE"),
        ("--id a", "Add --store"),
        ("y.npy --store store --seed 3", "--store fixes the map"),
        ("y.npy --input-dim 100 --seed 3", "128 values, above --input-dim (100)"),
        ("y.npy --input-dim 512 --seed 3 --penalty 1", "penalty is for the method lasso"),
        ("y.npy --input-dim 512 --seed 3 --shape 4x4", "has 16 values, but the map takes 512"),
        ("y.npy --input-dim 512 --seed 3 --basis wave", "basis is 'wave'"),
        ("nan.npy --input-dim 512 --seed 3", "NaN"),
    ],
)
def test_mistakes_are_named(recover, words, problem):
    np.save("y.npy", MAP(SPARSE))
    np.save("nan.npy", MAP(SPARSE) * np.nan)
    assert problem in recover(*words.split(), expect=1)[1]
