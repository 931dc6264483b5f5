"""The C core gives the fallback's bits under sanitizers, and on an emulated Arm processor."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from jlstream.projection import native, numpy_fallback
from jlstream.projection.maps.hadamard import HadamardMap
from tests.support.maps import normal
from tests.support.needs import need

DRIVER = Path(__file__).with_name("driver.c")
HEADERS = Path(native.__file__).parent


def hadamard_case(rng, input_dim):
    count, dim = int(rng.integers(1, 4)), int(rng.integers(1, input_dim + 1))
    drawn = HadamardMap(input_dim, dim, seed=input_dim)
    signs = drawn.signs[:, : ((1 << input_dim.bit_length() - 1) + 7) // 8]  # No slack.
    vectors, projected = normal(count, input_dim), np.empty((count, dim), np.float32)
    back = np.empty_like(vectors)
    numpy_fallback.hadamard(vectors, projected, signs, drawn.picks)
    numpy_fallback.hadamard_adjoint(projected, back, signs, drawn.picks)
    sizes = np.array([0, count, input_dim, dim, *signs.shape], np.uint64)
    return [sizes, vectors, signs, drawn.picks], projected.tobytes() + back.tobytes()


def sparse_case(rng):
    count, dim = int(rng.integers(1, 5)), int(rng.integers(1, 300))
    nonzeros, key = int(rng.integers(1, dim + 1)), int(rng.integers(2**64, dtype=np.uint64))
    starts = np.cumsum([0, *rng.integers(0, 30, count)])
    values, columns = normal(starts[-1]), rng.integers(0, 2**31, starts[-1], np.int32)
    out = np.empty((count, dim), np.float32)
    numpy_fallback.sparse(values, columns, starts, out, nonzeros, key)
    sizes = np.array([1, count, len(values), dim, nonzeros, key], np.uint64)
    return [sizes, values, columns, starts], out.tobytes()


def check_driver(folder, compiler, *flags, emulator=()):
    """Build and run the driver on random sizes, and return the paths that it took."""
    program = folder / "driver"
    flags = [*flags, "-ffp-contract=off", "-Wall", "-Wextra", "-Werror", f"-I{HEADERS}"]
    subprocess.run([compiler, *flags, DRIVER, "-o", program, "-lm"], check=True)
    rng = np.random.default_rng(0)
    sizes = [*range(1, 70), *(1 << power for power in range(7, 18)), *rng.integers(70, 9000, 60)]
    hadamards = [hadamard_case(rng, int(size)) for size in sizes]
    sparses = [sparse_case(rng) for _ in range(30)]
    given = b"".join(array.tobytes() for arrays, _ in hadamards + sparses for array in arrays)
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}  # That needs ptrace.
    done = subprocess.run([*emulator, program], input=given, capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()
    names, _, results = done.stdout.partition(b"\n")
    paths = names.decode().split()
    expected = [result * len(paths) for _, result in hadamards] + [result for _, result in sparses]
    assert np.array_equal(np.frombuffer(results, "u4"), np.frombuffer(b"".join(expected), "u4"))
    return paths


def test_no_path_leaves_its_arrays(tmp_path):
    need(shutil.which("cc"), "there is no C compiler")
    paths = check_driver(
        tmp_path, "cc", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    )
    assert "portable" in paths


@pytest.mark.skipif(platform.machine() in ("arm64", "aarch64"), reason="NEON runs natively here")
def test_neon_gives_the_same_bits(tmp_path):
    compiler, emulator = "aarch64-linux-gnu-gcc", "qemu-aarch64"
    need(shutil.which(compiler) and shutil.which(emulator), f"needs {compiler} and {emulator}")
    paths = check_driver(tmp_path, compiler, "-O3", "-static", emulator=[emulator])
    assert paths == ["neon", "portable"]
