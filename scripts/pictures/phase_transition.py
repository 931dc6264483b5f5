"""Draw docs/images/phase-transition.png: how often recovery succeeds, by sparsity and dim.

python scripts/pictures/phase_transition.py
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jlstream import Projection, plan, recover
from jlstream.solvers.recovery.decoder import Method

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "phase-transition.png"
INPUT_DIM = 256
SPARSITIES = range(2, 65, 4)
DIMS = range(8, 201, 12)
SEEDS = 10
METHODS: dict[Method, str] = {
    "basis_pursuit": "Basis pursuit",
    "omp": "Orthogonal matching pursuit",
}


def succeeds(method: Method, sparsity: int, dim: int, seed: int) -> bool:
    random = np.random.default_rng([sparsity, dim, seed])
    x = np.zeros(INPUT_DIM)
    x[random.choice(INPUT_DIM, sparsity, replace=False)] = random.standard_normal(sparsity)
    p = Projection(input_dim=INPUT_DIM, dim=dim, seed=seed)
    return bool(np.linalg.norm(recover(p(x), p, method).x - x) < 1e-4 * np.linalg.norm(x))


def share(method: Method, sparsity: int, dim: int) -> float:
    return sum(succeeds(method, sparsity, dim, seed) for seed in range(SEEDS)) / SEEDS


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # Half of the grid is meant to fail.
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    planned = [plan(input_dim=INPUT_DIM, sparsity=sparsity).dim for sparsity in SPARSITIES]
    for axes, (method, title) in zip(panels, METHODS.items(), strict=True):
        shares = [[share(method, sparsity, dim) for sparsity in SPARSITIES] for dim in DIMS]
        cells = axes.pcolormesh(SPARSITIES, DIMS, shares, cmap="cividis", vmin=0, vmax=1)
        axes.plot(SPARSITIES, planned, color="#c1121f", label="the planner's 2s ln(d/s)")
        axes.set(title=title, xlabel=f"non-zeros s, of d = {INPUT_DIM}")
    panels[0].set_ylabel("measurements (dim)")
    panels[0].legend(loc="upper left")
    figure.colorbar(cells, ax=panels, label=f"share of {SEEDS} signals recovered")
    figure.savefig(PICTURE, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
