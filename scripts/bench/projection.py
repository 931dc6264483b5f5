"""Time the maps beside scikit-learn's and a copy, and measure distortion on hard inputs.

python scripts/bench/projection.py
"""

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

from jlstream import Projection
from jlstream.projection import kernel_name
from jlstream.projection.validation import KINDS

Matrix = NDArray[np.float32]
Row = tuple[str, ...]

BATCH = 1024
REPEATS = 20
SEEDS = 1000

MEMORY_PROBE = """
import resource, sys, numpy as np, jlstream
from scipy.sparse import csr_array
columns = np.random.default_rng(0).integers(0, 2**24, 100_000)
rows = csr_array((np.ones(100_000, "f4"), columns, np.arange(1001) * 100), shape=(1000, 2**24))
jlstream.Projection("sparse", input_dim=2**24, dim=1024, seed=0)(rows)
if sys.platform == "linux":  # There, ru_maxrss starts from the parent's.
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def microseconds(*calls: Callable[[], object], count: int = BATCH) -> list[float]:
    """Return each call's best time a vector. They take turns, so noise falls on all alike."""
    best = [math.inf] * len(calls)
    for _ in range(REPEATS):
        for place, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[place] = min(best[place], time.perf_counter() - start)
    return [seconds * 1e6 / count for seconds in best]


def batch(input_dim: int) -> Matrix:
    return np.random.default_rng(0).standard_normal((BATCH, input_dim), np.float32)


def speed_up(what: str, ours: float, peer: str, theirs: float, target: float) -> Row:
    ratio = theirs / ours
    goal = f"at least {target:g}× as fast"
    return (
        what,
        f"{ours:.2f} µs",
        f"{peer}: {theirs:.2f} µs",
        f"{ratio:.2f}×",
        goal,
        met(ratio >= target),
    )


def met(passed: bool) -> str:
    return "yes" if passed else "NO"


def against_sklearn() -> Iterator[Row]:
    for input_dim, dim, target in ((768, 256, 3), (4096, 512, 6), (16384, 1024, 8)):
        vectors = batch(input_dim)
        peers = [
            GaussianRandomProjection(dim, random_state=0).fit(vectors),
            SparseRandomProjection(dim, dense_output=True, random_state=0).fit(vectors),
        ]
        maps = [Projection(input_dim=input_dim, dim=dim, seed=0), *(p.transform for p in peers)]
        ours, *theirs = microseconds(*(partial(apply, vectors) for apply in maps))
        peer = type(peers[int(np.argmin(theirs))]).__name__
        yield speed_up(f"hadamard {input_dim}→{dim}", ours, peer, min(theirs), target)


def against_copy() -> Iterator[Row]:
    vectors, project = batch(4096), Projection(input_dim=4096, dim=512, seed=0)
    target = vectors.copy()  # Its pages are mapped already, so the copy is at its fastest.
    ours, copy = microseconds(partial(project, vectors), partial(np.copyto, target, vectors))
    figures = f"{ours:.2f} µs", f"a copy: {copy:.2f} µs", f"{ours / copy:.2f}×"
    yield "hadamard 4096→512", *figures, "at most 5× the time", met(ours <= 5 * copy)
    one, two = microseconds(partial(project, vectors), partial(project, vectors, threads=2))
    yield speed_up("hadamard 4096→512, two threads", two, "one thread", one, 1.6)


def sparse_rows(input_dim: int, each: int) -> "csr_array[np.float32]":
    columns = np.random.default_rng(0).integers(0, input_dim, (BATCH, each), np.int32)
    values = np.ones(columns.size, np.float32)
    starts = np.arange(BATCH + 1, dtype=np.int32) * each
    return csr_array((values, np.sort(columns).ravel(), starts), shape=(BATCH, input_dim))


def sparse_map() -> Iterator[Row]:
    inputs: dict[str, Matrix | csr_array[np.float32]] = {
        "dense": batch(4096),
        "100 non-zeros": sparse_rows(1 << 18, 100),
    }
    for name, vectors in inputs.items():
        for nonzeros in (1, 8, 23):
            input_dim, dim = vectors.shape[1], 512
            project = Projection("sparse", input_dim=input_dim, dim=dim, seed=0, nonzeros=nonzeros)
            peer = SparseRandomProjection(
                dim, density=nonzeros / dim, dense_output=True, random_state=0
            ).fit(vectors)
            ours, theirs = microseconds(partial(project, vectors), partial(peer.transform, vectors))
            what = f"sparse {input_dim}→{dim}, {nonzeros} a column, input {name}"
            yield speed_up(what, ours, "SparseRandomProjection", theirs, 1)
    size = int(subprocess.check_output([sys.executable, "-c", MEMORY_PROBE])) / 1e6
    yield (
        "sparse 2^24→1024, whole process",
        f"{size:.0f} MB",
        "",
        "",
        "under 200 MB",
        met(size < 200),
    )


def every_kind() -> Iterator[Row]:
    vectors = batch(768)
    for kind in KINDS:
        project = Projection(kind, input_dim=768, dim=256, seed=0)
        (batched,) = microseconds(partial(project, vectors))
        (single,) = microseconds(partial(list_of, project, vectors[:200]), count=200)
        yield kind, f"{batched:.2f}", f"{single:.2f}"


def list_of(project: Projection, vectors: Matrix) -> list[Matrix]:
    return [project(vector) for vector in vectors]


def hard_inputs(input_dim: int) -> dict[str, Matrix]:
    """Return unit vectors that defeat a careless Hadamard map, by family."""
    places, window = np.arange(input_dim), 1 << input_dim.bit_length() - 1
    spots = (1, window // 2, input_dim - 1)
    families = {
        "one-hot": [places == spot for spot in (0, *spots)],
        "two-hot": [(places == 0) | (places == spot) for spot in spots],
        "constant": [places >= 0],
        "Hadamard row": [(-1.0) ** np.bitwise_count(places & row) for row in (1, 7, window - 1)],
    }
    arrays = {name: np.array(rows, np.float32) for name, rows in families.items()}
    return {name: rows / np.linalg.norm(rows, axis=1)[:, None] for name, rows in arrays.items()}


def distortion() -> Iterator[Row]:
    """Give each family's worst root mean square error over a Gaussian map's, which is √(2/dim)."""
    for input_dim in (384, 768, 784, 1024, 1025, 2047, 4096):
        dim, families = input_dim // 4, hard_inputs(input_dim)
        maps = [Projection(input_dim=input_dim, dim=dim, seed=seed) for seed in range(SEEDS)]
        worst = []
        for vectors in families.values():
            errors = np.array([np.square(project(vectors)).sum(axis=1) - 1 for project in maps])
            worst.append(math.sqrt(np.square(errors).mean(axis=0).max() * dim / 2))
        yield f"{input_dim}→{dim}", *(f"{ratio:.2f}" for ratio in worst), met(max(worst) <= 1)


def print_table(title: str, header: Row, *parts: Iterator[Row]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for part in parts:
        for row in part:
            print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    with threadpool_limits(1):
        print_table(
            f"Time a vector in batches of {BATCH}, on one thread, with the {kernel_name()} kernel:",
            ("what", "jlstream", "peer", "ratio", "target", "met"),
            against_sklearn(),
            against_copy(),
            sparse_map(),
        )
        print_table("µs a vector at 768→256:", ("kind", "in a batch", "alone"), every_kind())
        print_table(
            f"Distortion of hadamard as a share of a Gaussian map's, over {SEEDS} seeds:",
            ("map", *hard_inputs(8), "no worse"),
            distortion(),
        )


if __name__ == "__main__":
    main()
