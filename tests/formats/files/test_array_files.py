import datetime
import gzip
import json
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jlstream.errors import InputError
from jlstream.formats import (
    FileOptions,
    VectorConstraints,
    raw_batch,
    read_batches,
    read_columns,
    read_matrix,
)
from tests.support.command import jlstream
from tests.support.formats import decode, read, records, rejects
from tests.support.needs import data_file

X = np.random.default_rng(3).integers(0, 100, (25, 4))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 200)


def matrix(path, **options):
    return read_matrix(path, FileOptions(**options))


def vecs(rows, dtype):
    return b"".join(np.int32(len(row)).tobytes() + np.array(row, dtype).tobytes() for row in rows)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f2", ">f8", "g", "u1", ">i2", "<i8", "?"])
def test_npy_of_any_real_type_and_layout(tmp_path, dtype, order):
    array = np.array(X, dtype, order=order)
    np.save(tmp_path / "x.npy", array)
    np.savez_compressed(tmp_path / "x.npz", array)
    (tmp_path / "x.npy.gz").write_bytes(gzip.compress((tmp_path / "x.npy").read_bytes()))
    for name in ("x.npy", "x.npz", "x.npy.gz"):
        table = matrix(tmp_path / name)
        assert table.ids == list(range(25))
        assert table.vectors.tobytes() == np.ascontiguousarray(array, np.float32).tobytes()


@pytest.mark.parametrize("order", "CF")
def test_images_are_flattened_and_one_axis_is_one_vector(tmp_path, order):
    np.save(tmp_path / "images.npy", np.array(X.reshape(25, 2, 2), order=order))
    np.save(tmp_path / "query.npy", X[0])
    assert matrix(tmp_path / "images.npy").vectors.tolist() == X.tolist()
    assert matrix(tmp_path / "query.npy").vectors.tolist() == X[:1].tolist()


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.array([[1], [1, 2]], object), "never unpickled"),
        (X + 1j, "expected real numbers"),
        (np.array([["a"]]), "expected real numbers"),
        (np.float32(1), "single number"),
        (np.empty((3, 0)), "empty"),
        (np.empty((0, 3)), "no vectors"),
    ],
)
def test_arrays_that_hold_no_vectors_are_refused(tmp_path, array, words):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match=rf"x\.npy: .*{words}"):
        matrix(tmp_path / "x.npy")


@pytest.mark.parametrize(
    ("shape", "words"), [((1 << 40, 4), "cut short"), ((2, 1 << 40), "limit"), ((-1, 4), "damaged")]
)
def test_an_absurd_header_is_refused(tmp_path, shape, words):
    with (tmp_path / "x.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=words):
        matrix(tmp_path / "x.npy")


def test_a_file_of_another_width_is_refused_whole(tmp_path):
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(InputError, match="4 values, expected 3"):
        read(tmp_path / "x.npy", input_dim=3)


def test_a_bad_row_keeps_its_number_and_can_be_replayed(tmp_path):
    np.save(tmp_path / "x.npy", [[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
    batches = read(tmp_path / "x.npy")
    assert records(*batches) == [(0, [1, 2, 3], None), (2, [7, 8, 9], None)]
    (bad,) = rejects(*batches)
    assert (bad.place[-8:], bad.cause[:16]) == ("x.npy[1]", "vector[1] is NaN")
    mended = (bad.key, bad.value.replace(b"NaN", b"5"), bad.headers)
    assert records(decode(mended, vector_field="other")) == [("1", [4, 5, 6], None)]


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.fvecs", "x.h5", "x.parquet"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(raw_batch, "BATCH_BYTES", 1 << 18)
    big, path = np.ones((8000, 512), np.float32), tmp_path / name
    np.save(tmp_path / "x.npy", np.asfortranarray(big))
    np.savez(tmp_path / "x.npz", big)
    (tmp_path / "x.fvecs").write_bytes(vecs(big, "<f4"))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["train"] = big
    pq.write_table(pa.table({"v": list(big)}), tmp_path / "x.parquet")
    tracemalloc.start()
    sizes = [len(batch) for batch in read_batches(path, FileOptions(), VectorConstraints())]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (sum(sizes), max(sizes) <= 128, peak < big.nbytes / 3) == (8000, True, True)


def test_npz_gives_ids_and_labels(tmp_path):
    np.savez(tmp_path / "x.npz", embeddings=X[:2], ids=["a", "größe"], y=[1.5, 2], other=X)
    assert records(*read(tmp_path / "x.npz")) == [
        ("a", X[0].tolist(), {"y": 1.5}),
        ("größe", X[1].tolist(), {"y": 2}),
    ]


def test_npz_with_two_matrices_names_the_option(tmp_path):
    np.savez(tmp_path / "x.npz", a=X, b=X[:2])
    with pytest.raises(InputError, match="'a', 'b'; set vector_field"):
        matrix(tmp_path / "x.npz")
    assert len(matrix(tmp_path / "x.npz", vector_field="b").ids) == 2


def test_ids_that_do_not_match_the_vectors_are_refused(tmp_path):
    np.savez(tmp_path / "x.npz", vectors=X, ids=[1, 2])
    with pytest.raises(InputError, match="'ids' is no array of 25"):
        matrix(tmp_path / "x.npz")


def test_the_orl_faces():
    table = matrix(data_file("orl_faces.npz"))
    faces = np.load(data_file("orl_faces.npz"))
    assert np.array_equal(table.vectors, faces["images"].reshape(400, -1))
    assert [json.loads(text)["person"] for text in table.payloads] == faces["person"].tolist()


@pytest.mark.parametrize(("name", "dtype"), [("x.fvecs", "<f4"), ("x.bvecs.gz", "u1")])
def test_vecs(tmp_path, name, dtype):
    def saved(content):
        (tmp_path / name).write_bytes(gzip.compress(content) if "gz" in name else content)
        return tmp_path / name

    assert matrix(saved(vecs(X, dtype))).vectors.tolist() == X.tolist()
    with pytest.raises(InputError, match="cut short inside row 24"):
        matrix(saved(vecs(X, dtype)[:-1]))
    with pytest.raises(InputError, match="row 1 claims 8"):
        matrix(saved(vecs([[1] * 4, [1] * 8], dtype)))
    with pytest.raises(InputError, match="claims 2147483647"):
        matrix(saved(b"\xff\xff\xff\x7f"))


def test_hdf5_of_ann_benchmarks(tmp_path):
    with h5py.File(tmp_path / "x.hdf5", "w") as file:
        file.update(train=X, test=X[:3], neighbors=X[:3], distances=X[:3] / 2)
    assert matrix(tmp_path / "x.hdf5").vectors.tolist() == X.tolist()
    assert matrix(tmp_path / "x.hdf5", vector_field="test").vectors.tolist() == X[:3].tolist()


def test_hdf5_reads_no_other_file(tmp_path):
    (tmp_path / "other").write_bytes(bytes(16))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("train", (2, 2), "f4", external=[(tmp_path / "other", 0, 16)])
    with pytest.raises(InputError, match="no array"):
        matrix(tmp_path / "x.h5")


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float32()), pa.list_(pa.float64(), 4), pa.large_list(pa.int16())]
)
def test_parquet_with_a_list_column(tmp_path, kind):
    day = datetime.date(2024, 2, 1)
    columns = {"ID": range(100, 125), "emb": pa.array(X.tolist(), kind), "day": [day] * 25}
    pq.write_table(pa.table(columns), tmp_path / "x.parquet", row_group_size=7)
    expected = [(100 + i, row, {"day": "2024-02-01"}) for i, row in enumerate(X.tolist())]
    assert records(*read(tmp_path / "x.parquet")) == expected


def test_parquet_with_a_column_a_dimension(tmp_path):
    frame = pd.DataFrame(X / 2, columns=list("abcd"), index=range(50, 0, -2)).assign(label=1)
    frame.to_parquet(tmp_path / "x.parquet", index=True)
    assert records(*read(tmp_path / "x.parquet"))[1] == (48, (X[1] / 2).tolist(), {"label": 1})
    names = [names for names, _ in read_columns(tmp_path / "x.parquet", FileOptions())]
    assert names[0] == [*"abcd", "label"]


def test_parquet_rejects_bad_rows_alone(tmp_path):
    vectors = [[1, 2], None, [1, None], [1, 2, 3], [3, 4], [5, 6]]
    rows = [
        {"id": name, "doc": {"v": v}} for name, v in zip([*"abcde", None], vectors, strict=True)
    ]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "x.parquet")
    batches = read(tmp_path / "x.parquet", vector_field="doc.v", input_dim=2)
    assert records(*batches) == [("a", [1, 2], None), ("e", [3, 4], None)]
    assert [bad.cause.split(",")[0] for bad in rejects(*batches)] == [
        "the vector is null",
        "vector[1] is null",
        "3 values",
        "the id is None",
    ]


def test_columns_keep_full_precision_and_take_numeric_labels(tmp_path):
    np.savez(tmp_path / "x.npz", X=[[0.1, 1e-300]], y=[1 / 3])
    ((names, values),) = read_columns(tmp_path / "x.npz", FileOptions())
    assert (names, values.tolist()) == (["1", "2", "y"], [[0.1, 1e-300, 1 / 3]])


@pytest.mark.parametrize("damage", ["cut", "zeros"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_an_unfinished_copy_of_hdf5_is_refused(tmp_path, damage, compression):
    path = tmp_path / "x.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("vectors", data=X, compression=compression)
        file["ids"] = [f"größe {row}" for row in range(25)]
    assert matrix(path).ids[24] == "größe 24"
    content = path.read_bytes()
    kept = content[: content.index(b"GCOL") + 80]
    path.write_bytes(kept if damage == "cut" else kept.ljust(len(content), b"\0"))
    # In a process of its own, since no signal ends a loop inside the HDF5 library.
    done = jlstream("project", path, "-", expect=1)
    assert "x.h5: the HDF5 file is damaged" in done.stderr


def test_parquet_whose_schema_contradicts_its_columns_is_refused(tmp_path):
    pq.write_table(pa.table({"vector": X.tolist()}), tmp_path / "x.parquet", store_schema=False)
    content = (tmp_path / "x.parquet").read_bytes()
    optional, required = b"\x02\x18\x06vector", b"\x00\x18\x06vector"
    assert content.count(optional) == 1
    (tmp_path / "x.parquet").write_bytes(content.replace(optional, required))
    # In a process of its own, since pyarrow can abort on such a file.
    done = jlstream("project", tmp_path / "x.parquet", "-", expect=1)
    assert "x.parquet: the Parquet file is damaged" in done.stderr


def test_parquet_with_nanoseconds_needs_no_pandas(tmp_path):
    counts = [1_700_000_000_123_456_789, -1, 0, None]
    columns = {
        "vector": X[:4].tolist(),
        "at": pa.array(counts, pa.timestamp("ns", "+02:00")),
        "took": pa.array([1_500_000_001] * 4, pa.duration("ns")),
    }
    pq.write_table(pa.table(columns), tmp_path / "x.parquet")
    (tmp_path / "pandas.py").write_text("raise ImportError")
    done = jlstream("project", "x.parquet", "-", cwd=tmp_path)
    assert [json.loads(line)["payload"] for line in done.stdout.splitlines()] == [
        {"at": "2023-11-15T00:13:20.123456789+02:00", "took": 1.5},
        {"at": "1970-01-01T01:59:59.999999999+02:00", "took": 1.5},
        {"at": "1970-01-01T02:00:00+02:00", "took": 1.5},
        {"took": 1.5},
    ]


@pytest.mark.parametrize("size_bytes", [4, 8])
def test_hdf5_whose_text_was_rewritten_is_sound(tmp_path, size_bytes):
    names = [f"{row}" + "x" * (row * 37 % 3000) for row in range(900)]
    settings = h5py.h5p.create(h5py.h5p.FILE_CREATE)
    settings.set_sizes(8, size_bytes)
    with h5py.File(h5py.h5f.create(bytes(tmp_path / "x.h5"), fcpl=settings)) as file:
        file.update(vectors=np.ones((900, 2)), ids=names)
        for row in range(0, 900, 7):
            file["ids"][row] = names[row] = f"new {row}"
    assert matrix(tmp_path / "x.h5").ids == names
