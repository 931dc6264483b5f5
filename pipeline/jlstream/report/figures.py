"""Draw the measurements as SVG."""

import io
import warnings
from collections import Counter
from collections.abc import Callable

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jlstream.arrays import Doubles
from jlstream.report.measurements import ReportMeasurements
from jlstream.report.neighbours import CANDIDATES
from jlstream.report.text import shown

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"]
COLOURS += ["#56b4e9", "#6a3d9a", "#8c564b", "#999933", "#222222"]
_MARKERS = "os^Dv"
_GREY = "#b8bec6"
_MOST_DOTS = 2000  # Each is an element of the SVG, so this bounds the page's size.


def svg(draw: Callable[[Figure, ReportMeasurements], None], measured: ReportMeasurements) -> bytes:
    """Return one picture. Equal numbers give the same bytes, whatever the user's matplotlibrc."""
    with mpl.rc_context(), warnings.catch_warnings():
        # Text stays text, so the browser finds the glyphs that matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        mpl.rcdefaults()
        mpl.rc("svg", fonttype="none", hashsalt="jlstream")
        mpl.rc("text", parse_math=False)
        mpl.rc("axes.spines", top=False, right=False)
        mpl.rc("legend", frameon=False)
        figure = Figure(figsize=(9, 3.8), layout="constrained")
        draw(figure, measured)
        out = io.BytesIO()
        figure.savefig(out, format="svg", metadata={"Date": None, "Creator": None})
    return out.getvalue()


def ratios(figure: Figure, measured: ReportMeasurements) -> None:
    """The histograms of random and of near pairs, over the law."""
    distortion = measured.distortion
    edges = np.array(distortion.edges)
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, name, group in (left, "random", distortion), (right, "near", distortion.near):
        shares = 100 * np.array(group.counts) / max(group.pairs, 1)
        axes.bar(edges[:-1], shares, 0.9 * np.diff(edges), align="edge", label="measured")
        law = f"{distortion.law} law ({distortion.law_status})"
        axes.stairs(100 * np.array(distortion.predicted), edges, color=COLOURS[1], lw=2, label=law)
        axes.axvline(1 - distortion.eps, color="grey", ls="--", label=f"1 ± {distortion.eps:g}")
        axes.axvline(1 + distortion.eps, color="grey", ls="--")
        axes.set(title=f"{group.pairs:,} {name} pairs", xlabel="squared distance, after / before")
    left.set_ylabel("% of pairs")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)


def recall(figure: Figure, measured: ReportMeasurements) -> None:
    """Recall against dim."""
    axes = _against_dim(figure, measured.dims)
    rescored = f"{CANDIDATES} candidates, rescored"
    _curve(axes, measured.dims, measured.rescored_recall, rescored, COLOURS[0])
    _curve(axes, measured.dims, measured.recall, "no rescoring", COLOURS[1])
    axes.set(ylim=(0, 1.03), ylabel=f"recall@{measured.k}")
    figure.legend(loc="outside lower center", ncols=2)


def errors(figure: Figure, measured: ReportMeasurements) -> None:
    """Classification errors against dim."""
    assert measured.errors is not None
    axes = _against_dim(figure, measured.dims)
    seeds = measured.errors.projected.shape[1]
    label = f"mean, least and most of {seeds} seeds" if seeds > 1 else "one seed"
    _curve(axes, measured.dims, measured.errors.projected, label, COLOURS[0])
    exact = f"all {measured.subject.vectors.shape[1]:,} dimensions"
    axes.axhline(measured.errors.exact, color=COLOURS[1], ls="--", label=exact)
    axes.set_ylim(0, 1.05 * max(measured.errors.projected.max(), measured.errors.exact, 1))
    axes.set_ylabel(f"errors in {measured.errors.tests}")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    figure.legend(loc="outside lower center", ncols=2)


def planes(figure: Figure, measured: ReportMeasurements) -> None:
    """Two random directions beside two principal components, the commonest labels in colour."""
    labels = measured.subject.labels.values
    drawn = np.random.default_rng(0).permutation(len(labels))[:_MOST_DOTS]
    common = Counter(label for label in labels if label is not None).most_common(len(COLOURS))
    names = sorted((name for name, _ in common), key=_natural)
    groups = [[at for at in drawn if labels[at] == name] for name in names]
    rest = [at for at in drawn if labels[at] not in names]
    size = 18 if len(drawn) < 500 else 8
    titles = "two random directions", "two principal components"
    both = measured.random_plane, measured.principal_plane
    for axes, plane, title in zip(figure.subplots(1, 2), both, titles, strict=True):
        others = axes.scatter(*plane[rest].T, s=size, c=_GREY if names else COLOURS[0], lw=0)
        dots = [
            axes.scatter(*plane[group].T, s=size, c=COLOURS[at], marker=_MARKERS[at % 5], lw=0)
            for at, group in enumerate(groups)
        ]
        axes.set(title=title, xticks=[], yticks=[])
    if names:
        texts = [shown(name, 24) for name in names]
        if rest:
            dots, texts = [*dots, others], [*texts, "(others)"]
        title = shown(measured.subject.labels.field or "", 24)
        figure.legend(dots, texts, loc="outside right center", title=title, markerscale=1.5)


def _natural(label: str) -> tuple[int, str]:
    return len(label) if label.isdecimal() else 1 << 30, label


def _against_dim(figure: Figure, dims: list[int]) -> Axes:
    axes = figure.subplots()
    axes.set_xscale("log")
    axes.set_xticks(dims, [f"{dim:,}" for dim in dims])
    axes.minorticks_off()
    axes.set_xlabel("dim")
    axes.grid(axis="y", alpha=0.3)
    return axes


def _curve(axes: Axes, dims: list[int], values: Doubles, label: str, colour: str) -> None:
    least, most = values.min(axis=1), values.max(axis=1)
    axes.fill_between(dims, least, most, color=colour, alpha=0.12, lw=0)
    axes.vlines(dims, least, most, color=colour, lw=1)
    axes.plot(dims, values.mean(axis=1), "o-", color=colour, label=label)
