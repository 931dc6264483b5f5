import json
import shutil
import tracemalloc
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
import pytest

from jlstream import Collection, Projection
from jlstream.engine import Engine
from jlstream.formats.files.writers import OUTPUT_FORMATS
from jlstream.options import StoreOptions
from jlstream.runner.jobs.export import export_points
from jlstream.store.maintenance import commit_reader
from jlstream.store.sqlite import points as points_table
from tests.support import churn
from tests.support.cli import call
from tests.support.command import jlstream
from tests.support.points import METRICS, clustered, fill, scores

IDS = {
    "integers": [7, -3, 0, 2**63 - 1, 12, 5],
    "large integers": [7, 2**64 - 1, 0, 2**63, 12, 5],
    "text": ["a b", "=1+1", '"ü",\tx\ny', "007", "NA", "'-"],
}
PAYLOADS = [
    {"text": 'a "b",\n\tc', "n": 2**53 + 1},
    None,
    {"id": 1, "vector": [1, 2], "payload": {"metadata": None}},
    {"ü": [1.5, True, None, [[]]]},
    None,
    {"=": "-1"},
]


def make(path, ids, vectors, payloads=None, **options):
    with Collection.open(path, input_dim=vectors.shape[1], **options) as collection:
        collection.upsert(ids, vectors, payloads)
    return path


def contents(store):
    with Engine.open(StoreOptions(store), read_only=True) as engine:
        stored = engine.scroll(None, 10_000, with_vectors=True)
    return {p.id: (p.vector.tobytes(), json.loads(p.payload or "null")) for p in stored}


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize("ending", [*OUTPUT_FORMATS, "jsonl.gz"])
def test_ingesting_an_export_gives_what_the_format_holds_and_the_rest_is_warned_of(
    tmp_path, ending, ids
):
    vectors = clustered(6, 12) * np.float32(10.0) ** np.arange(-6, 6, dtype=np.float32)
    store, file = make(tmp_path / "a", IDS[ids], vectors, PAYLOADS), tmp_path / f"out.{ending}"
    done = call("export", file, "--store", store)
    assert done.stdout == f"Exported 6 points to {file}.\n"
    call("ingest", file, "--store", tmp_path / "b")
    lost_ids, lost_payloads = ending in ("npy", "fvecs"), ending in ("npy", "fvecs", "npz", "hdf5")
    assert ("not their ids" in done.stderr) == lost_ids
    assert ("no payloads" in done.stderr) == lost_payloads
    before = contents(store)
    assert contents(tmp_path / "b") == {
        row if lost_ids else id: (before[id][0], None if lost_payloads else before[id][1])
        for row, id in enumerate(IDS[ids])
    }


def test_odd_ids_survive_in_json_and_are_warned_of_elsewhere(tmp_path):
    store = make(tmp_path / "store", [1, " 2"], clustered(2, 4))
    piped = jlstream("export", "-", "--store", store)
    assert [json.loads(line)["id"] for line in piped.stdout.splitlines()] == [1, " 2"]
    assert piped.stderr == "Exported 2 points to -.\n"
    assert "all become text" in call("export", tmp_path / "a.parquet", "--store", store).stderr
    assert pd.read_parquet(tmp_path / "a.parquet").id.tolist() == ["1", " 2"]
    assert "spaces around an id" in call("export", tmp_path / "a.csv", "--store", store).stderr


def test_an_empty_store_gives_empty_files_of_its_width(tmp_path):
    Collection.open(store := tmp_path / "store", input_dim=5).close()
    for ending in (*OUTPUT_FORMATS, "faiss"):
        assert "0 points" in call("export", tmp_path / f"out.{ending}", "--store", store).stdout
    assert np.load(tmp_path / "out.npy").shape == np.load(tmp_path / "out.npz")["vectors"].shape
    assert np.load(tmp_path / "out.npy").shape == (0, 5)
    assert pd.read_parquet(tmp_path / "out.parquet").empty
    assert faiss.read_index(str(tmp_path / "out.faiss")).d == 5


def test_it_writes_one_commit_while_the_writer_overwrites_and_compacts(tmp_path, monkeypatch):
    churn.shrink(monkeypatch.setattr)
    monkeypatch.setattr(commit_reader, "_BATCH_BYTES", 30_000)
    monkeypatch.setattr(points_table, "_READ_AT_ONCE", 1000)
    with churn.open_store(store := tmp_path / "store") as engine:
        for number in range(12):
            engine.write(churn.step(3, number))
        files, later = set(store.glob("vectors/*")), iter(range(12, 1000))

        def write_more(done, total):
            for _ in range(4):
                engine.write(churn.step(3, next(later)))
            engine.settle()

        export_points(store, str(tmp_path / "out.jsonl"), "jsonl", write_more)
        assert not files <= set(store.glob("vectors/*"))
    call("ingest", tmp_path / "out.jsonl", "--store", tmp_path / "copy")
    assert contents(tmp_path / "copy") == {
        id: (vector, json.loads(payload))
        for id, (vector, payload) in churn.model_after(3, 12).items()
    }


def test_memory_does_not_grow_with_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr(commit_reader, "_BATCH_BYTES", 100_000)
    vectors = clustered(8000, 256)
    store = make(tmp_path / "store", range(8000), vectors, [{"text": "x" * 200}] * 8000)
    tracemalloc.start()
    export_points(store, str(tmp_path / "out.npz"), "npz", lambda done, total: None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < vectors.nbytes / 4
    np.testing.assert_array_equal(np.load(tmp_path / "out.npz")["vectors"], vectors)


@pytest.mark.parametrize("kept", ["originals", "projections"])
def test_a_released_store_is_exported_as_it_is(tmp_path, kept):
    store = shutil.copytree(Path("tests/store/format-1") / kept, tmp_path / "store")
    done = call("export", tmp_path / "out.jsonl", "--store", store)
    assert ("these are their projections" in done.stderr) == (kept == "projections")
    call("ingest", tmp_path / "out.jsonl", "--store", tmp_path / "copy", "--metric", "l2")
    assert contents(tmp_path / "copy") == contents(store) != {}


@pytest.fixture(scope="module", params=METRICS)
def searched(request, tmp_path_factory):
    """A store whose ids are three times the row numbers, its vectors, and queries."""
    vectors = clustered(2000) * np.random.default_rng(0).uniform(0.5, 2, (2000, 1)).astype("f4")
    store = tmp_path_factory.mktemp("searched") / "store"
    make(store, range(0, 6000, 3), vectors, metric=request.param, dim=48, seed=1)
    return store, request.param, vectors, 3 * clustered(20, seed=1)


def check_exact(file, metric, vectors, queries, asked, label=lambda row: 3 * row):
    """Check that the index answers `asked` as a full scan of `vectors` answers `queries`."""
    got, labels = faiss.read_index(str(file)).search(asked, 5)
    for query, found, row in zip(queries, got, labels, strict=True):
        exact = scores(vectors, query, metric) ** (2 if metric == "l2" else 1)
        best = np.argsort(exact if metric == "l2" else -exact)[:5]
        assert row.tolist() == list(map(label, best))
        np.testing.assert_allclose(found, exact[best], rtol=1e-3)


def test_a_faiss_index_is_exact_by_default(searched, tmp_path):
    store, metric, vectors, queries = searched
    call("export", file := tmp_path / "out.faiss", "--store", store)
    check_exact(file, metric, vectors, queries, queries)
    assert list(tmp_path.iterdir()) == [file]


def test_with_a_factory_the_index_applies_the_stores_map(searched, tmp_path):
    store, metric, vectors, queries = searched
    call("export", file := tmp_path / "out.faiss", "--store", store, "--factory", "Flat")
    project = Projection("hadamard", input_dim=96, dim=48, seed=1)
    check_exact(file, metric, project(vectors), project(queries), queries)


@pytest.mark.parametrize("factory", ["IVF32,SQ8", "HNSW16", "PCA24,IVF16,PQ12x4fs,RFlat"])
def test_the_recall_that_is_told_is_that_of_the_index_as_faiss_opens_it(
    searched, tmp_path, factory
):
    store, metric, vectors, _ = searched
    done = call("export", file := tmp_path / "out.faiss", "--store", store, "--factory", factory)
    labels = faiss.read_index(str(file)).search(vectors[:200], 11)[1]
    sign = 1 if metric == "l2" else -1
    truth = [np.argsort(sign * scores(vectors, query, metric))[1:11] for query in vectors[:200]]
    recall = np.mean([np.isin(3 * best, row) for best, row in zip(truth, labels, strict=True)])
    told = float(done.stdout.split("recall@10 is ")[1].split()[0])
    assert recall > 0.5
    assert abs(told - recall) < 0.06  # Three standard errors, if a query's recall varies by 0.2.
    assert ("nprobe" in done.stdout) == ("IVF" in factory)


@pytest.mark.parametrize("kind", ["hadamard", "sparse", "gaussian"])
def test_the_index_of_a_store_without_originals_takes_unprojected_queries(tmp_path, kind):
    vectors, queries = clustered(300), clustered(5, seed=1)
    options = {"kind": kind, "dim": 32, "seed": 1}
    store = make(tmp_path / "store", range(300), vectors, keep_originals=False, **options)
    call("export", file := tmp_path / "out.faiss", "--store", store)
    project = Projection(input_dim=96, **options)
    check_exact(file, "cosine", project(vectors), project(queries), queries, label=int)


@pytest.mark.parametrize("odd", ["text", -1, 2**63])
def test_ids_that_cannot_be_labels_are_listed_beside_the_index(tmp_path, monkeypatch, odd):
    monkeypatch.setattr(commit_reader, "_BATCH_BYTES", 1000)
    ids, vectors = [*range(10, 19), odd], clustered(10)
    store, file = make(tmp_path / "store", ids, vectors), tmp_path / "out.faiss"
    assert "out.faiss.ids.json" in call("export", file, "--store", store).stdout
    listed = json.loads((tmp_path / "out.faiss.ids.json").read_text())
    assert [listed[at] for at in faiss.read_index(str(file)).search(vectors, 1)[1][:, 0]] == ids
    with Collection.open(store) as collection:
        collection.delete([odd])
    call("export", file, "--store", store)
    assert not (tmp_path / "out.faiss.ids.json").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            ["out.faiss", "--factory", "Nonsense"],
            "FAISS cannot make 'Nonsense' in 96 dimensions: c",
        ),
        (["out.faiss", "--factory", "IVF4096,Flat"], "Number of training points (50)"),
        (["out.npy", "--factory", "Flat"], "End the file's name in .faiss"),
        (["out.doc"], ".tsv, .faiss, or state"),
        (["store/store.sqlite", "--output-format", "npy"], "is inside the store"),
        (["/dev/full", "--output-format", "faiss"], "No space left"),
        (["/dev/full", "--output-format", "jsonl"], "No space left"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_older_files_alone(tmp_path, words, message):
    with Collection.open(tmp_path / "store", input_dim=96) as collection:
        fill(collection, clustered(50))
    (tmp_path / "out.faiss").write_text("older")
    assert message in call("export", *words, "--store", "store", cwd=tmp_path, expect=1).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.faiss", "store"]
    assert (tmp_path / "out.faiss").read_text() == "older"


def test_zero_vectors_do_not_lower_the_recall_that_is_told(tmp_path):
    vectors = np.random.default_rng(0).normal(size=(300, 16))
    vectors[::3] = 0
    store = make(tmp_path / "store", range(300), vectors, metric="dot", dim=16)
    done = call("export", tmp_path / "out.faiss", "--store", store, "--factory", "IVF4,Flat")
    assert float(done.stdout.split("recall@10 is ")[1].split()[0]) > 0.95
