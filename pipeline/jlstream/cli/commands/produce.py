"""`jlstream produce`: send files to a Kafka topic."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import get_args

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.outcome import report_rejected
from jlstream.cli.progress import progress_bar
from jlstream.config import load_config
from jlstream.errors import InputError
from jlstream.kafka.options import ClientName, KafkaOptions, SinkFormat
from jlstream.runner.jobs.produce import produce
from jlstream.sources.options import FileSourceOptions, require_files
from jlstream.text import counted


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="vectors to send; - is standard input")
    add("--topic", help="the topic, which is made if it does not exist")
    add("--bootstrap-servers", metavar="HOST:PORT", help="the brokers (default: 127.0.0.1:9092)")
    add("--config", type=Path, help="take the topic, brokers, login and format from its `source:`")
    add("--format", choices=get_args(SinkFormat), help="of the messages (default: json)")
    add("--client", choices=get_args(ClientName), help="the Kafka library (default: kafka-python)")
    add("--partitions", type=int, default=1, metavar="N", help="of a new topic (default: 1)")
    add("--rate", type=float, metavar="N", help="send at most this many records a second")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    """Send the files. The exit code is 1 if any record was left out."""
    for name in ("partitions", "rate"):
        value = getattr(arguments, name)
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"--{name} is {value}. Use a number above 0.")
    target = _target(arguments)
    if target.format not in ("json", "float32"):
        raise InputError(f"produce cannot write {target.format}. Use --format json or float32.")
    files = FileSourceOptions(paths=tuple(arguments.files), **vars(file_options(arguments)))
    require_files(files.paths)
    with progress_bar("produce", "B") as progress:
        summary = produce(
            files,
            target,
            "json" if target.format == "json" else "float32",
            partitions=arguments.partitions,
            rate=arguments.rate,
            progress=progress,
        )
    print(
        f"Sent {counted(summary.stored + summary.deleted, 'record')} to {target.only_topic}.",
        flush=True,
    )
    return report_rejected(summary)


def _target(arguments: argparse.Namespace) -> KafkaOptions:
    flags = ("topic", "bootstrap_servers", "format", "client")
    given = {name: value for name in flags if (value := getattr(arguments, name)) is not None}
    source = load_config(arguments.config).source if arguments.config else None
    if arguments.config and not isinstance(source, KafkaOptions):
        raise InputError(f"{arguments.config} has no Kafka source.")
    if source is None and arguments.topic is None:
        raise InputError("Name the topic with --topic, or a config with --config.")
    if arguments.topic:
        given["topic_pattern"] = None
    return replace(source, **given) if isinstance(source, KafkaOptions) else KafkaOptions(**given)
