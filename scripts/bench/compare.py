"""Ingest and query beside rabitqlib, hnswlib and turbovec, at recall 0.99.

python scripts/bench/compare.py [--data fashion] [--only jlstream hnswlib] [--plot FILE.svg]

Every system may use all cores. rabitqlib takes all the vectors at once, and the others batches of
1,000. jlstream syncs every batch, and its clock stops when `settle()` returns. The peers are in
memory only. Queries are 1,000 held-out vectors, one at a time from Python, in up to 21 rounds that
the systems take in turns. Each peer has the least effort, in steps of 5% (turbovec 16%), that gives
recall@10 of 0.99. Each point of the plot is a single round, so it is noisier than the table.
"""

import argparse
import os
import shutil
import statistics
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from corpora import DATASETS, Dataset
from measuring import Ids, ask, met, print_table, true_neighbours
from peers import SYSTEMS, Jlstream, System, timed_ingest

RECALL = 0.99
ROUNDS = 5
QUERY_ROUNDS = 21
QUICK_SECONDS = 3
"""What takes less than this is repeated, and the median taken."""

TARGETS = (
    ("ingest", "rabitqlib IvfIndex", 1),
    ("query", "hnswlib", 1.25),
    ("query", "rabitqlib IvfIndex", 0.6),
    ("query", "rabitqlib SymqgIndex", None),
)


@dataclass
class Result:
    system: System
    rate: float
    curve: list[tuple[float, float, float]] = field(default_factory=list)
    """Effort, recall and seconds."""
    effort: float = 0
    recall: float = 0
    seconds: list[float] = field(default_factory=list)

    @property
    def query(self) -> float:
        return statistics.median(self.seconds)


def ingest(kind: type[System], data: Dataset, folder: Path) -> Result:
    times = []
    while True:
        folder.mkdir()
        os.sync()
        system = kind(data, folder)
        times.append(timed_ingest(system))
        if len(times) == ROUNDS or times[-1] > QUICK_SECONDS:
            return Result(system, len(data.vectors) / statistics.median(times))
        system.close()
        shutil.rmtree(folder)


def tune(result: Result, truth: Ids) -> None:
    """Trace the curve. A system gets its least effort that reaches the recall, or its default."""
    system = result.system
    for effort in system.efforts:
        result.curve.append((effort, *ask(system.searcher(effort), system.data.queries, truth)))
        if result.curve[-1][1] >= 0.995 and not system.default:
            break
    enough = (effort for effort, recall, _ in result.curve if recall >= RECALL)
    result.effort = system.default or next(enough, effort)


def compare(data: Dataset, kinds: list[type[System]]) -> list[Result]:
    truth, results = true_neighbours([data.vectors], data.queries), []
    with tempfile.TemporaryDirectory() as folder:
        for kind in kinds:
            results.append(ingest(kind, data, Path(folder, kind.__name__)))
            tune(results[-1], truth)
        for _ in range(QUERY_ROUNDS):  # In turns, so that a slow spell of the machine falls on all.
            for result in results:
                if not result.seconds or result.query * len(truth) < QUICK_SECONDS:
                    search = result.system.searcher(result.effort)
                    result.recall, seconds = ask(search, data.queries, truth)
                    result.seconds.append(seconds)
        for result in results:
            result.system.close()
    return results


def report(data: Dataset, results: list[Result]) -> None:
    print(f"\n{data.name}: {len(data.vectors):,} × {data.vectors.shape[1]}, {data.metric}")
    print_table(
        ("system", "durability", "vectors/s in", "query, ms", "recall@10", "setting"),
        (
            (
                *(one.system.name, one.system.durability, f"{one.rate:,.0f}"),
                *(f"{one.query * 1e3:.3f}", f"{one.recall:.4f}"),
                f"{one.system.effort_name} {one.effort or ''}".strip(),
            )
            for one in results
        ),
    )
    if not (ours := next((one for one in results if isinstance(one.system, Jlstream)), None)):
        return
    rows = []
    for what, name, target in TARGETS:
        peers = [one for one in results if one.system.name.startswith(name)]
        if peers := [one for one in peers if one.recall >= RECALL] or peers:
            ratio = ours.rate / max(one.rate for one in peers)
            if what == "query":
                ratio = min(one.query for one in peers) / ours.query
            verdict = met(ratio >= target and ours.recall >= RECALL) if target else ""
            rows.append((f"{what}, over {name}", f"{ratio:.2f}×", target or "", verdict))
    print_table(("speed over each peer's best setting", "ratio", "target", "met"), rows)


def plot(all_results: dict[str, list[Result]], path: Path) -> None:
    from matplotlib import pyplot

    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9}
    figure, grid = pyplot.subplots(
        1, len(all_results), figsize=(10, 4.8), sharey=True, squeeze=False, layout="constrained"
    )
    for axes, (name, results) in zip(grid[0], all_results.items(), strict=True):
        for one in results:
            ours = isinstance(one.system, Jlstream)
            _, recalls, seconds = zip(*one.curve, strict=True)
            style = {"color": "black", "linewidth": 2.5, "zorder": 3} if ours else {"linewidth": 1}
            rates = [1 / each for each in seconds]
            axes.plot(recalls, rates, marker="o", markersize=3, label=one.system.name, **style)
        axes.axvline(RECALL, color="grey", linestyle=":")
        axes.set(title=name, xlabel="recall@10", xlim=(0.9, 1.002), yscale="log")
        axes.grid(alpha=0.25)
    grid[0][0].set_ylabel("queries a second, one at a time")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=list(DATASETS), default=["fashion", "wordnet"])
    parser.add_argument("--only", nargs="+", default=[""], help="the starts of systems' names")
    parser.add_argument("--plot", type=Path, help="draw recall against speed")
    arguments = parser.parse_args()
    kinds = [kind for kind in SYSTEMS if kind.name.startswith(tuple(arguments.only))]
    results = {}
    for name in arguments.data:
        data = DATASETS[name]()
        results[name] = compare(data, kinds)
        report(data, results[name])
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
