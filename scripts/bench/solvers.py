"""Least squares beside SciPy's, and sparse recovery beside scikit-learn's.

python scripts/bench/solvers.py
"""

import math
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.optimize import linprog

from jlstream import Projection, lstsq, recover
from measuring import met, print_table

Doubles = NDArray[np.float64]
Row = tuple[str, str, str, str]

ROWS, COLUMNS, CONDITION, EPS = 200_000, 300, 1e6, 0.1
BOUND = (1 + EPS) / (1 - EPS)
RUNS = 3
INPUT_DIM, DIM, SPARSITY, SEEDS = 4096, 400, 20, 100
TIMED_SEEDS = 15
SIDE = 256


def row(name: str, figure: str, target: str = "", holds: object = None) -> Row:
    return name, figure, target, met(holds) if target else ""


def race(*calls: Callable[[], Any]) -> list[tuple[float, Any]]:
    """Return each call's best time and its result. They take turns, so noise falls on all alike."""
    best: list[tuple[float, Any]] = [(math.inf, None)] * len(calls)
    for _ in range(RUNS):
        for place, call in enumerate(calls):
            time.sleep(0.15)  # BLAS threads spin for a while after the call before.
            start = time.perf_counter()
            result = call()
            best[place] = min(best[place][0], time.perf_counter() - start), result
    return best


def error(found: Doubles, true: Doubles) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def excess(a: Doubles, b: Doubles, x: Doubles, best: Doubles) -> float:
    return float(np.sum((a @ x - b) ** 2) / np.sum((a @ best - b) ** 2))


def ill_conditioned() -> tuple[Doubles, Doubles, Doubles]:
    """Return A, b and the exact solution."""
    random = np.random.default_rng(0)
    left = linalg.qr(random.standard_normal((COLUMNS + 1, ROWS)).T, True, mode="economic")[0]
    right = linalg.qr(random.standard_normal((COLUMNS, COLUMNS)))[0]
    a = left[:, :-1] @ (np.geomspace(1, 1 / CONDITION, COLUMNS)[:, None] * right)
    x = random.standard_normal(COLUMNS) / COLUMNS**0.5
    return a, a @ x + 1e-3 * left[:, -1], x


def least_squares() -> Iterator[Row]:
    a, b, x = ill_conditioned()
    (slow, (best, *_)), (quick, rough), (careful, exact) = race(
        partial(linalg.lstsq, a, b), partial(lstsq, a, b, EPS, 0), partial(lstsq, a, b, None, 0)
    )
    yield row(
        f"`scipy.linalg.lstsq`, {ROWS:,} × {COLUMNS}, condition {CONDITION:.0e}", f"{slow:.2f} s"
    )
    figure = f"{slow / quick:.1f} times faster, {rough.sketch_size:,} rows"
    yield row(f"eps = {EPS}", figure, "8 times", slow / quick >= 8)
    worst = max(excess(a, b, lstsq(a, b, EPS, seed).x, best) for seed in range(10))
    name = "squared residual over the least, most of 10 seeds"
    yield row(name, f"{worst:.3f}", f"{BOUND:.3f}", worst <= BOUND)
    figure = f"{slow / careful:.1f} times faster, {exact.steps} steps"
    yield row("full accuracy", figure, "2 times", slow / careful >= 2)
    ours, theirs = error(exact.x, x), error(best, x)
    yield row(
        "error in x", f"{ours:.1e}", f"of the order of LAPACK's {theirs:.1e}", ours < 10 * theirs
    )


def high_leverage(spikes: int = 10) -> Iterator[Row]:
    random = np.random.default_rng(0)
    a = random.standard_normal((ROWS, COLUMNS))
    a[:, :spikes] *= 1e-4
    a[random.choice(ROWS, spikes, replace=False), range(spikes)] = 100
    b = a @ random.standard_normal(COLUMNS) + random.standard_normal(ROWS)
    best = linalg.solve(a.T @ a, a.T @ b)  # Its condition number is small.
    for kind in "sparse", "leverage", "uniform":
        found = [excess(a, b, lstsq(a, b, EPS, seed, kind=kind).x, best) for seed in range(3)]
        name = f"{spikes} rows of leverage near 1, `{kind}`: squared residual over the least"
        if kind == "uniform":
            yield row(name, f"{min(found):.3g} or more", "fails", min(found) > BOUND)
        else:
            yield row(name, f"{max(found):.3f} or less", f"{BOUND:.3f}", max(found) <= BOUND)


def sparse_case(seed: int) -> tuple[Projection, Doubles]:
    random = np.random.default_rng(seed)
    x = np.zeros(INPUT_DIM)
    x[random.choice(INPUT_DIM, SPARSITY, replace=False)] = random.standard_normal(SPARSITY)
    return Projection(input_dim=INPUT_DIM, dim=DIM, seed=seed), x


def exact_recovery() -> Iterator[Row]:
    for method in "basis_pursuit", "omp":
        cases = map(sparse_case, range(SEEDS))
        count = sum(np.linalg.norm(recover(p(x), p, method).x - x) < 1e-4 for p, x in cases)
        name = f"`{method}`, {SPARSITY} non-zeros in {INPUT_DIM:,} from {DIM}, to 1e-4"
        yield row(name, f"{count} of {SEEDS} seeds", "95 of 100", count >= 0.95 * SEEDS)


def beside_scikit_learn() -> Iterator[Row]:
    """scikit-learn gets the map as a matrix, built beforehand in the layout that it likes."""
    from sklearn.linear_model import Lasso, orthogonal_mp

    def omp(a: Doubles, y: Doubles) -> Doubles:
        return orthogonal_mp(a, y, n_nonzero_coefs=SPARSITY)

    def lasso(a: Doubles, y: Doubles, penalty: float) -> Doubles:
        return Lasso(penalty / DIM, fit_intercept=False).fit(a, y).coef_

    def ours(*arguments: Any, **options: Any) -> Doubles:
        return recover(*arguments, **options).x

    times: dict[str, list[float]] = {}
    errors: dict[str, list[float]] = {}
    for p, x in map(sparse_case, range(TIMED_SEEDS)):
        a, y = np.asfortranarray(p.adjoint(np.eye(DIM)), np.float64), p(x).astype(np.float64)
        penalty = 1e-3 * np.abs(y @ a).max()
        calls = {
            "scikit-learn's OMP": partial(omp, a, y),
            "`omp`": partial(ours, y, p, "omp", sparsity=SPARSITY),
            "scikit-learn's Lasso": partial(lasso, a, y, penalty),
            "`lasso`": partial(ours, y, p, "lasso", penalty=penalty),
            "`basis_pursuit`": partial(ours, y, p),
        }
        for name, call in calls.items():
            call()
            start = time.perf_counter()
            found = call()
            times.setdefault(name, []).append(time.perf_counter() - start)
            errors.setdefault(name, []).append(error(found, x))
    for name, seconds in times.items():
        figure = f"{1e3 * statistics.median(seconds):.1f} ms"
        yield row(
            f"{name}, the same, median", f"{figure}, error {statistics.median(errors[name]):.0e}"
        )


def nearly_sparse() -> Iterator[Row]:
    worst = 0.0
    for seed, decay in enumerate((1.2, 1.5, 2, 3)):
        random, p = np.random.default_rng(seed), sparse_case(seed)[0]
        sizes = np.arange(1, INPUT_DIM + 1) ** -float(decay)
        x = random.permutation(sizes) * random.choice([-1, 1], INPUT_DIM)
        missed = np.linalg.norm(recover(p(x), p).x - x)
        worst = max(worst, missed / (sizes[SPARSITY:].sum() / SPARSITY**0.5))
    name = "nearly sparse signals: error over the tail's l1 norm / √s, most of 4"
    yield row(name, f"{worst:.2f}", "2, the theorem's least constant", worst <= 2)


def linear_program() -> Iterator[Row]:
    worst = 0.0
    for seed in range(30):
        random = np.random.default_rng(seed)
        a = random.standard_normal((25, 60))
        y = a[:, : 1 + seed] @ random.standard_normal(1 + seed)
        parts = linprog(np.ones(120), A_eq=np.hstack([a, -a]), b_eq=y).x
        worst = max(worst, error(recover(y, a).x, parts[:60] - parts[60:]))
    name = "`basis_pursuit` against `linprog`, most of 30 small cases"
    yield row(name, f"{worst:.0e} apart", "they agree", worst < 1e-6)


def recover_image() -> tuple[float, float, int]:
    """Return the error, the seconds, and this whole process's peak memory."""
    down, across = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    image = (down**2 + 2 * across**2 < 0.8) - 0.5 * (np.hypot(down - 0.2, across) < 0.3)
    p = Projection(input_dim=image.size, dim=image.size // 4, seed=0)
    start = time.perf_counter()
    found = recover(p(image.ravel()), p, basis="haar", shape=image.shape).x
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "linux":  # There, ru_maxrss starts from the parent's.
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return error(found, image), seconds, peak


def large_image() -> Iterator[Row]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        missed, seconds, peak = pool.submit(recover_image).result()
    figure = f"{peak / 1e6:.0f} MB, {seconds:.1f} s, error {missed:.0e}"
    name = f"{SIDE} × {SIDE} image from a quarter, in the Haar basis"
    yield row(name, figure, "under 1 GB", peak < 1e9 and missed < 1e-3)


def main() -> None:
    warnings.filterwarnings("ignore", "the answer is at best an approximation")
    squares = least_squares, high_leverage
    recovery = exact_recovery, beside_scikit_learn, nearly_sparse, linear_program, large_image
    for parts in squares, recovery:
        print_table(("case", "measured", "target", "met"), (r for part in parts for r in part()))


if __name__ == "__main__":
    main()
