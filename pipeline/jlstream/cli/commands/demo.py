"""`jlstream demo`: stream drifting vectors into a store while searching it, and measure both."""

import argparse
import json
import os
import select
import shlex
import shutil
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from statistics import fmean, median
from typing import TYPE_CHECKING

from jlstream.cli.commands.status import describe_ratios
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.text import byte_size, one_line, print_fields, print_paragraphs, shorten

if TYPE_CHECKING:
    from jlstream.demo.corpus import DemoCorpus
    from jlstream.demo.stream import StreamStage
    from jlstream.engine import Engine

_ROW = "{:<16} {:>8} {:>10} {:>10} {:>7} {:>13}"
_DASHBOARD_MINUTES = 5  # It must end unattended too: a script may run in a terminal.
_OVERWRITE_PAUSE = 0.2


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("questions", nargs="*", metavar="TEXT", help="what to look for, in place of the examples")
    add("--store", type=Path, metavar="DIR", help="keep the store in this new folder")
    parser.epilog = "It needs 400 MB of disk while it runs, and leaves samples in jlstream-demo/."


def run(arguments: argparse.Namespace) -> int:
    from jlstream.demo.corpus import QUESTIONS, DemoCorpus
    from jlstream.demo.folder import leave_samples, new_store
    from jlstream.store import exists

    if arguments.store and exists(arguments.store):
        raise InputError(f"{arguments.store} holds a store already. Give --store a new folder.")
    with progress_bar("reading docstrings", "modules") as progress:
        corpus = DemoCorpus(progress)
    samples = leave_samples(corpus)
    with new_store(arguments.store) as engine:
        _sum_up(engine, _stream(engine, corpus))
        for question in arguments.questions or QUESTIONS:
            _answer(engine, corpus, question)
        _say_what_is_next(samples, arguments.store)
        if _someone_is_watching():
            _offer_dashboard(engine, corpus)
    return 0


def _stream(engine: "Engine", corpus: "DemoCorpus") -> list["StreamStage"]:
    from jlstream.demo.stream import BLENDS, K, stream

    print("Streaming vectors into an empty store while searching it, with no training first.")
    legend = (
        f"They are the hashed words of {len(corpus):,} docstrings of Python's own library, and "
        f"{BLENDS:,} random blends of nearby ones. They come module by module, so the data drifts. "
        "Queries are new blends from modules that have arrived. Recall is the share found of an "
        f"exact scan's top {K}. Distortion is how the map scales 98% of recent squared distances."
    )
    print_paragraphs([legend])
    print(_ROW.format("up to module", "points", "vectors/s", "query, ms", "recall", "distortion"))
    stages = []
    for stage in stream(corpus, engine):
        stages.append(stage)
        ratios = stage.distortion.recent.quantiles
        figures = (
            shorten(stage.module, 16),
            f"{len(engine):,}",
            f"{stage.written / stage.seconds:,.0f}",
            f"{1000 * median(stage.query_seconds):.2f}",
            f"{fmean(stage.recalls):.3f}",
            f"{ratios['0.01']:.2f} to {ratios['0.99']:.2f}" if ratios else "-",
        )
        print(_ROW.format(*figures), flush=True)
    return stages


def _sum_up(engine: "Engine", stages: list["StreamStage"]) -> None:
    engine.settle()
    status, last, shape = engine.status(), stages[-1], engine.projection
    rate = len(engine) / sum(stage.seconds for stage in stages)
    times = sorted(1000 * seconds for stage in stages for seconds in stage.query_seconds)
    recalls = [recall for stage in stages for recall in stage.recalls]
    originals, index = 4 * shape.input_dim * len(engine), status["index_bytes"]
    lines = {
        "ingest": f"{rate:,.0f} vectors a second, durable and indexed ({status['kernel']} kernel)",
        "query": f"{median(times):.2f} ms at the median and {times[len(times) * 99 // 100]:.1f} ms "
        f"at p99, over {len(times):,} queries beside the writes",
        "exact scan": f"{1000 * median(last.exact_seconds):.1f} ms a query, at the final size",
        "recall": f"{fmean(recalls):.3f} over {len(recalls)} queries, checked as the stream ran "
        f"(target: {status['target_recall']:g})",
        "dimensions": f"{shape.input_dim} -> {shape.dim} by a random {shape.kind} map, "
        f"kept as one bit each, in {status['segments']:,} lists",
        "memory": f"{byte_size(index)} of index for {byte_size(originals)} of vectors, "
        f"which stay on disk: {originals / index:.0f} times less",
        "distortion": describe_ratios(last.distortion.as_dict(), last.distortion.eps),
    }
    print()
    print_fields(lines.items())


def _answer(engine: "Engine", corpus: "DemoCorpus", question: str) -> None:
    from jlstream.demo.corpus import ONLY_DOCSTRINGS

    print(f'\nDocstrings nearest to "{one_line(question)}":')
    [query] = corpus.embed([question])
    if not query.any():
        print("  No docstring has any of these words.")
        return
    columns = shutil.get_terminal_size((100, 24)).columns
    for hit in engine.search(query, 3, ONLY_DOCSTRINGS):
        text = json.loads(hit.payload or b"{}")["text"]
        print(shorten(f"  {hit.score:.2f}  {hit.id}: {text}", columns - 1))


def _say_what_is_next(samples: bool, store: Path | None) -> None:
    from jlstream.demo.folder import EMBEDDINGS, FOLDER, QUERIES

    steps, activate = [], Path(sys.prefix, "bin", "activate")
    if not shutil.which("jlstream") and activate.exists():
        near = activate.is_relative_to(Path.cwd())
        steps.append(f"source {shlex.quote(os.path.relpath(activate) if near else str(activate))}")
    # Not ./data, which may be a store of the user's own.
    names = (EMBEDDINGS, QUERIES, FOLDER / "data") if samples else ("FILE", "QUERIES", "DIR")
    vectors, queries, folder = names
    steps += [
        f"jlstream ingest {vectors} --store {folder}",
        f"jlstream search {queries} --store {folder} -k 3",
        f"jlstream serve --store {shlex.quote(str(store or folder))}    # The dashboard",
    ]
    print(f"\nNext, on {f'the sample files in {FOLDER}/' if samples else 'files of your own'}:")
    print(*(f"  {one_line(step)}" for step in steps), sep="\n", flush=True)


def _someone_is_watching() -> bool:
    """Return whether this is a terminal's foreground job, with no further command typed ahead."""
    try:
        return sys.stdout.isatty() and os.tcgetpgrp(0) == os.getpgrp() and not _line_waits(0)
    except OSError:  # Standard input is no terminal.
        return False


def _line_waits(seconds: float) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


def _offer_dashboard(engine: "Engine", corpus: "DemoCorpus") -> None:
    """Serve the store, with writes and HTTP queries for the dashboard to show."""
    from http.client import HTTPConnection

    from jlstream.demo.stream import overwrite
    from jlstream.server.options import ServerOptions
    from jlstream.server.serving import serve

    options = ServerOptions(port=0)
    with (
        serve(options, engine, None, writable=False) as server,
        suppress(KeyboardInterrupt),
    ):
        print(f"\nThe stream goes on, slowly, for {_DASHBOARD_MINUTES} minutes.")
        print(f"Watch it at {server.url}/dashboard and press Enter to finish.", flush=True)
        end = time.monotonic() + 60 * _DASHBOARD_MINUTES
        for newest in overwrite(corpus, engine):
            with closing(HTTPConnection(options.host, server.port)) as http:
                route = f"/collections/{options.collection}/points/query"
                http.request("POST", route, json.dumps({"query": newest}))
                http.getresponse().read()
            if _line_waits(_OVERWRITE_PAUSE):
                sys.stdin.readline()
                break
            if time.monotonic() > end:
                break
