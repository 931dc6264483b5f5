"""Draw docs/images/johnson-lindenstrauss.png: what a map does to distances, and what is rescored.

    python scripts/pictures/johnson_lindenstrauss.py

Both panels measure the 60,000 training images of Fashion-MNIST (Zalando Research). The left one
pools several maps at each dim, since the law is that of a pair over the draw of the map. The right
one searches a store with default settings for the first test image.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

sys.path.append(str(Path(__file__).parents[1] / "bench"))
from corpora import Matrix, fashion
from jlstream import Collection, Projection
from jlstream.index import numpy_fallback
from jlstream.index.effort import effort_for
from jlstream.monitor.pairs import random_pairs, squared_ratios
from jlstream.projection.laws import law_of
from jlstream.report.figures import COLOURS
from measuring import fill

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "johnson-lindenstrauss.png"
DIMS = 392, 128, 32
SEEDS, PAIRS = 100, 300
K, MISSES, SHOWN = 10, 0.01, 80
UNIT = 1e6


def draw_ratios(axes: Axes, vectors: Matrix) -> None:
    random, input_dim = np.random.default_rng(0), vectors.shape[1]
    edges, fine = np.linspace(0.3, 1.7, 71), np.linspace(0.3, 1.7, 561)
    for dim, colour in zip(DIMS, COLOURS, strict=False):
        ratios = [
            squared_ratios(
                Projection(input_dim=input_dim, dim=dim, seed=seed),
                vectors,
                random_pairs(len(vectors), PAIRS, random),
                unit=False,
            )
            for seed in range(SEEDS)
        ]
        density = np.histogram(ratios, edges)[0] / np.size(ratios) / np.diff(edges)
        axes.stairs(density, edges, fill=True, color=colour, alpha=0.35, label=f"dim {dim}")
        law = np.gradient(law_of("hadamard", input_dim, dim).cdf(fine), fine)
        axes.plot(fine, law, color=colour)
    axes.plot([], [], color="black", label="the law")
    axes.set(title=f"Random pairs, from {input_dim} dimensions", yticks=[], xlim=edges[[0, -1]])
    axes.set_xlabel("squared distance after the map, over that before")


def draw_search(axes: Axes, points: Collection, query: Matrix) -> None:
    state, index = points._engine._snapshots.latest
    _, distances, scanned, rescored = index.search(state.table, query[None], K, MISSES)
    print(f"{index.list_count} lists; {scanned} rows scanned, and {rescored} rescored")

    lists, scale = index.coded.lists, index.coded.scale
    scaled = numpy_fallback.scaled_query(index.space, query, scale)
    projected, effort = index.space.project(scaled[None])[0], effort_for(K, MISSES, "l2")
    each = [numpy_fallback.estimate(lists, at, scaled, projected, effort.z) for at in lists.in_use]
    estimates, bands = np.hstack(each) / scale**2 / UNIT
    rows = np.concatenate([lists.rows(at) for at in lists.in_use])
    reached = np.isin(rows, numpy_fallback._scan(lists, index.live, scaled, effort)[0])
    shown = np.where(reached, estimates, np.inf).argsort()[:SHOWN]
    low, high = (estimates - bands)[shown], (estimates + bands)[shown]
    exact = numpy_fallback.scaled_costs(index.space, state.table.gather(rows[shown]), query) / UNIT

    ranks, kth = np.arange(1, SHOWN + 1), distances[-1] ** 2 / UNIT
    in_doubt = low < kth
    print(f"{in_doubt.sum()} are drawn as rescored")
    for chosen, colour, label in (
        (in_doubt, COLOURS[1], "band reaches below the line: rescored"),
        (~in_doubt, "#b0b0b0", "band lies above it: passed over"),
    ):
        axes.vlines(ranks[chosen], low[chosen], high[chosen], colour, linewidth=2, label=label)
    axes.plot(ranks, exact, ".", color="black", markersize=4, label="exact distance")
    axes.axhline(kth, color=COLOURS[0], label=f"{K}th best exact distance")
    axes.set_title(f"One query among {len(points):,} images")
    axes.set_ylabel("squared distance, in millions")
    axes.set_xlabel(f"the {SHOWN} scanned rows with the best estimates")


def main() -> None:
    data = fashion()
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    draw_ratios(left, data.vectors)
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection.open(folder, input_dim=784, metric="l2", seed=0) as points,
    ):
        fill(points, data.vectors)
        points.settle()
        draw_search(right, points, data.queries[0])
    for axes, place in ((left, "upper right"), (right, "lower right")):
        axes.legend(loc=place, frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PICTURE, dpi=110)
    Image.open(PICTURE).convert("RGB").quantize(128).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
