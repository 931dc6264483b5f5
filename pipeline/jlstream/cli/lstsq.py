"""`jlstream lstsq`: fit one column to the others, in one pass over files or a topic."""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.logs import log
from jlstream.cli.lstsq_rows import Block, Ledger, file_blocks, topic_blocks
from jlstream.cli.progress import progress_bar
from jlstream.cli.text import counted, one_line, print_fields
from jlstream.errors import InputError
from jlstream.kafka.options import KafkaOptions
from jlstream.options import check_share
from jlstream.solvers import StreamingSketch
from jlstream.solvers.sketch_file import is_sketch

_DEFAULT_EPS = 0.1
_SAVE_SECONDS = 60


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="rows, - for stdin, or saved sketches")
    add("--target", required=True, metavar="NAME", help="the column to predict")
    add("--columns", metavar="A,B", help="the columns to predict from (default: all other numbers)")
    add("--no-intercept", action="store_true", help="fit no constant term")
    add("--eps", type=float, help="come within (1+EPS)/(1-EPS) of the best fit (default: 0.1)")
    add("--seed", type=int, metavar="N", help="the sketch's seed (default: a new one)")
    add("--sketch", type=Path, metavar="PATH", help="save the sketch here, and resume from it")
    add(
        "--part", metavar="NAME", help="the name of one FILE's rows in a sketch (default: its path)"
    )
    add("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group(
        "reading a topic", "It is read to its present end."
    ).add_argument
    add("--topic", metavar="NAME", help="a topic of JSON messages")
    add("--bootstrap-servers", metavar="HOST:PORT", help="its Kafka (default: 127.0.0.1:9092)")
    add("--config", type=Path, help="take the topic, its login and its format from this config")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    check_share("--eps", arguments.eps)
    topic = _topic(arguments)
    saved = [path for path in arguments.files if is_sketch(path)]
    tables = [path for path in arguments.files if path not in saved]
    if arguments.part is not None and len(tables) != 1:
        raise InputError("--part names the rows of one FILE. Give exactly one.")
    wanted = arguments.columns and [name.strip() for name in arguments.columns.split(",")]
    ledger = Ledger(arguments.target, wanted or None, intercept=not arguments.no_intercept)
    sketch = _resume(arguments, saved, ledger)
    sketch = _pour(_blocks(arguments, tables, topic, ledger), sketch, ledger, arguments)
    result = _result(sketch, ledger)
    if result["rank"] < sketch.columns:
        log.warning("some columns depend on the others, so this is one of many equal fits")
    if arguments.json:
        print(json.dumps(result))
    else:
        _print(result)
    return 0


def _topic(arguments: argparse.Namespace) -> KafkaOptions | None:
    if arguments.config:
        from jlstream.config import load_config

        if arguments.topic or arguments.bootstrap_servers:
            raise InputError("--config names the topic. Drop --topic and --bootstrap-servers.")
        source = load_config(arguments.config).source
        if not isinstance(source, KafkaOptions):
            raise InputError(f"{arguments.config} has no Kafka source. Give files as FILE.")
        return source
    if arguments.topic:
        return KafkaOptions(
            topic=arguments.topic,
            bootstrap_servers=arguments.bootstrap_servers or KafkaOptions.bootstrap_servers,
            id_field=arguments.id_field,
            vector_field=arguments.vector_field,
            payload_field=arguments.payload_field,
        )
    if arguments.bootstrap_servers:
        raise InputError("--bootstrap-servers has no effect without --topic.")
    return None


def _resume(
    arguments: argparse.Namespace, saved: list[Path], ledger: Ledger
) -> StreamingSketch | None:
    """Return the merger of the sketch to resume and those given as files."""
    if arguments.sketch and arguments.sketch.exists():
        saved = [arguments.sketch, *saved]
    elif arguments.sketch and not arguments.sketch.parent.is_dir():
        raise InputError(f"--sketch: the folder {arguments.sketch.parent} does not exist.")
    merged = None
    for path in saved:
        sketch = StreamingSketch.load(path)
        try:
            ledger.adopt(sketch.notes)
            if merged:
                merged.merge(sketch)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        merged = merged or sketch
    if merged and (arguments.eps or arguments.seed is not None):
        log.warning("a saved sketch keeps its own --eps and --seed")
    return merged


def _blocks(
    arguments: argparse.Namespace, tables: list[Path], topic: KafkaOptions | None, ledger: Ledger
) -> Iterator[Block]:
    for path in tables:
        yield from file_blocks(path, file_options(arguments), ledger, arguments.part)
    if topic:
        yield from topic_blocks(topic, ledger)


def _pour(
    blocks: Iterator[Block],
    sketch: StreamingSketch | None,
    ledger: Ledger,
    arguments: argparse.Namespace,
) -> StreamingSketch:
    """Add all rows to the sketch, making it at the first if need be, and save it as they come."""
    due = time.monotonic() + _SAVE_SECONDS
    with progress_bar("lstsq", "rows") as progress:
        for block in blocks:
            for part, values in block.items():
                a, b = values[:, :-1], values[:, -1]
                if ledger.intercept:
                    a = np.column_stack([a, np.ones(len(a))])
                eps = arguments.eps or _DEFAULT_EPS
                sketch = sketch or StreamingSketch(a.shape[1], eps, arguments.seed)
                sketch.update(a, b, part)
                progress(sketch.rows, None)
            if sketch and time.monotonic() > due:
                _save(sketch, ledger, arguments.sketch)
                due = time.monotonic() + _SAVE_SECONDS
    if sketch is None and ledger.rejected:
        raise InputError(
            f"there are no rows to fit: {counted(ledger.rejected, 'record')} rejected."
        )
    if sketch is None:
        raise InputError("there are no rows to fit. Give a FILE or a --topic that holds some.")
    _save(sketch, ledger, arguments.sketch)
    return sketch


def _save(sketch: StreamingSketch, ledger: Ledger, path: Path | None) -> None:
    if path:
        sketch.notes["lstsq"] = vars(ledger)
        sketch.save(path)


def _result(sketch: StreamingSketch, ledger: Ledger) -> dict[str, Any]:
    fit = sketch.solve()
    return {
        "target": ledger.target,
        "coefficients": dict(zip(ledger.columns or (), fit.x.tolist(), strict=False)),
        "intercept": fit.x[-1].item() if ledger.intercept else None,
        "rows": sketch.rows,
        "rejected": ledger.rejected,
        "rank": fit.rank,
        "sketch_size": fit.sketch_size,
        "estimated_residual": fit.residual,
    }


def _print(result: dict[str, Any]) -> None:
    rejected = f", {result['rejected']:,} rejected" if result["rejected"] else ""
    print(f"{one_line(result['target'])}, fitted to {counted(result['rows'], 'row')}{rejected}:")
    terms = list(result["coefficients"].items())
    if result["intercept"] is not None:
        terms.append(("(intercept)", result["intercept"]))
    print_fields((f"  {one_line(name)}", f"{value: .6g}") for name, value in terms)
    error = result["estimated_residual"] / result["rows"] ** 0.5
    print(
        f"root mean square error about {error:.3g}, by a sketch of {result['sketch_size']:,} rows"
    )
