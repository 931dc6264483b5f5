"""The C extension gives its fallback's bits on every path, and refuses arrays that do not fit."""

import importlib.util
import subprocess
import sys
import threading

import numpy as np
import pytest

from jlstream import Projection
from jlstream.projection import kernel_name, numpy_fallback
from jlstream.projection.maps.hadamard import HadamardMap
from tests.support.maps import normal
from tests.support.needs import need


@pytest.fixture
def compiled():
    need(
        importlib.util.find_spec("jlstream.projection.native._kernel"), "the C kernel is not built"
    )
    return importlib.import_module("jlstream.projection.native._kernel")


def assert_paths_match_twin(compiled, vectors):
    drawn = HadamardMap(vectors.shape[1], (vectors.shape[1] + 1) // 2, seed=1)
    projected, back = np.empty((len(vectors), drawn.dim), np.float32), np.empty_like(vectors)
    numpy_fallback.hadamard(vectors, projected, drawn.signs, drawn.picks)
    numpy_fallback.hadamard_adjoint(projected, back, drawn.signs, drawn.picks)
    for path, name in enumerate(compiled.paths()):
        ours, ours_back = np.empty_like(projected), np.empty_like(back)
        compiled.hadamard(path, vectors, ours, drawn.signs, drawn.picks)
        compiled.hadamard_adjoint(path, projected, ours_back, drawn.signs, drawn.picks)
        assert np.array_equal(ours.view("u4"), projected.view("u4")), (name, vectors.shape)
        assert np.array_equal(ours_back.view("u4"), back.view("u4")), (name, vectors.shape)


def test_every_path_gives_the_twins_bits_at_every_small_length(compiled):
    for input_dim in range(1, 140):
        assert_paths_match_twin(compiled, normal(3, input_dim))


@pytest.mark.parametrize("power", range(8, 21))
def test_every_path_gives_the_twins_bits_around_each_power_of_two(compiled, power):
    for input_dim in (2**power - 1, 2**power):
        assert_paths_match_twin(compiled, normal(2 if power < 16 else 1, input_dim))


@pytest.mark.parametrize("input_dim", [5, 64, 384, 777])
def test_zeros_and_extreme_sizes_round_alike(compiled, input_dim):
    scales = np.array([0, -0.0, 1e-44, 1e-38, 1e35], np.float32)[:, None]
    assert_paths_match_twin(compiled, np.abs(normal(5, input_dim)) * scales)


def test_the_fastest_path_is_named(compiled):
    assert kernel_name() == compiled.paths()[0]
    assert compiled.paths()[-1] == "portable"


def test_other_threads_run_during_a_batch(compiled):
    drawn = HadamardMap(4096, 1, seed=1)
    vectors, out = np.ones((2000, 4096), np.float32), np.empty((2000, 1), np.float32)
    seen = threading.Event()

    def project_until_seen():
        for _ in range(500):
            out[:] = np.nan
            compiled.hadamard(0, vectors, out, drawn.signs, drawn.picks)
            if seen.is_set():
                return

    out[:] = np.nan
    worker = threading.Thread(target=project_until_seen)
    worker.start()
    while worker.is_alive():
        rows = np.isnan(out[:: len(out) - 1, 0].tolist())  # Both ends, under one hold of the GIL.
        if not rows[0] and rows[1]:
            seen.set()
    assert seen.is_set()


@pytest.mark.parametrize(
    "change",
    [
        {"path": 9},
        {"path": -1},
        {"vectors": np.zeros((2, 100))},
        {"vectors": np.zeros((2, 100), ">f4")},
        {"vectors": np.zeros((2, 200), "f4")[:, ::2]},
        {"vectors": np.zeros(100, "f4")},
        {"vectors": np.zeros((2, 0), "f4")},
        {"vectors": np.zeros((2, 128), "f4")},
        {"out": np.zeros((1, 10), "f4")},
        {"out": np.zeros((2, 9), "f4")},
        {"out": np.frombuffer(bytes(80), "f4").reshape(2, 10)},
        {"signs": np.zeros((8, 7), "u1")},
        {"signs": np.zeros((0, 8), "u1")},
        {"picks": np.full(10, 100, "i4")},
        {"picks": np.full(10, -1, "i4")},
        {"picks": np.arange(10, dtype="i8")},
    ],
)
def test_hadamard_refuses_arrays_that_do_not_fit(compiled, change):
    drawn = HadamardMap(100, 10, seed=1)
    good = {"path": 0, "vectors": normal(2, 100), "out": normal(2, 10)}
    good |= {"signs": drawn.signs, "picks": drawn.picks}
    compiled.hadamard(*good.values())
    with pytest.raises(ValueError):
        compiled.hadamard(*(good | change).values())


@pytest.mark.parametrize(
    "change",
    [
        {"columns": np.zeros(2, "i4")},
        {"starts": np.array([0, 1, 4])},
        {"starts": np.array([0, 5, 3])},
        {"starts": np.array([-1, 1, 3])},
        {"starts": np.array([0, 3])},
        {"nonzeros": 0},
        {"nonzeros": 11},
    ],
)
def test_sparse_refuses_arrays_that_do_not_fit(compiled, change):
    good = {"values": normal(3), "columns": np.arange(3, dtype="i4"), "starts": np.array([0, 1, 3])}
    good |= {"out": normal(2, 10), "nonzeros": 2, "key": 5}
    compiled.sparse(*good.values())
    with pytest.raises(ValueError):
        compiled.sparse(*(good | change).values())


WITHOUT_KERNEL = """
import sys
sys.modules["jlstream.projection.native._kernel"] = None
import numpy as np
from jlstream.projection import Projection, kernel_name
loaded = [name for name in ("scipy", "faiss", "kafka", "sklearn") if name in sys.modules]
print(kernel_name(), *loaded)
from scipy.sparse import csr_array
for kind in ("hadamard", "fjlt", "sparse"):
    project = Projection(kind, input_dim=600, dim=20, seed=3)
    print(project(csr_array([np.arange(600) / 7])).tobytes().hex())
"""


def test_without_the_extension_the_fallback_serves_and_the_import_is_light():
    name, *results = subprocess.check_output([sys.executable, "-c", WITHOUT_KERNEL]).splitlines()
    assert name == b"numpy"
    for kind, result in zip(("hadamard", "fjlt", "sparse"), results, strict=True):
        expected = Projection(kind, input_dim=600, dim=20, seed=3)(np.arange(600) / 7)
        assert bytes.fromhex(result.decode()) == expected.tobytes()
