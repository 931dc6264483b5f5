"""`jlstream lstsq`: fit one column to the others, in one pass over files or a topic."""

import argparse
import json
from pathlib import Path
from typing import Any

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.kafka.options import KafkaOptions
from jlstream.options import check_share
from jlstream.runner.jobs.lstsq import LstsqJob
from jlstream.runner.jobs.lstsq_rows import FitState, file_blocks, topic_blocks
from jlstream.solvers.least_squares.sketch_file import is_sketch
from jlstream.text import counted, one_line, print_fields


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
    state = FitState(arguments.target, wanted or None, intercept=not arguments.no_intercept)
    job = LstsqJob(state, arguments.sketch, arguments.eps, arguments.seed)
    job.resume(saved)
    with progress_bar("lstsq", "rows") as progress:
        for path in tables:
            job.add(file_blocks(path, file_options(arguments), state, arguments.part), progress)
        if topic:
            job.add(topic_blocks(topic, state), progress)
    result = job.finish()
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
