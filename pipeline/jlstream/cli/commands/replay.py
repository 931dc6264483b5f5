"""`jlstream replay`: ingest dead letters again. The exit code is 1 if some are still rejected."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jlstream.cli.outcome import report_rejected
from jlstream.errors import InputError, OptionError
from jlstream.options import StoreOptions

if TYPE_CHECKING:
    from jlstream.sources.summary import RunSummary

_FIELDS = ("id_field", "vector_field", "payload_field")


def configure(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("config", nargs="?", type=Path, metavar="CONFIG", help="the config, as mended")
    either("--store", type=Path, metavar="DIR", help="a store that `jlstream ingest` filled")
    add = parser.add_argument_group("with --store").add_argument
    add("--dead-letters", type=Path, metavar="FILE", help="the letters, if they are not in DIR")
    for name in _FIELDS:
        part = name.removesuffix("_field")
        add(f"--{part}-field", metavar="NAME", help=f"where a record keeps its {part}")


def run(arguments: argparse.Namespace) -> int:
    summary = _of_config(arguments) if arguments.config else _of_store(arguments)
    if summary.stored or summary.deleted or summary.rejected:
        print(summary.describe_counts(), flush=True)
    else:
        print("There are no dead letters to replay.")
    return report_rejected(summary)


def _of_config(arguments: argparse.Namespace) -> "RunSummary":
    from jlstream.config import open_config
    from jlstream.engine import Engine
    from jlstream.runner.jobs.replay import replay
    from jlstream.store import exists

    for name in ("dead_letters", *_FIELDS):
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} goes with --store. Set it in the config.")
    with open_config(arguments.config) as config:
        if config.cluster:
            raise OptionError(
                "cluster",
                "makes this a shard, which is a copy of its topic. Send mended records there.",
            )
        if config.store is None:
            raise OptionError(
                "sink",
                "makes this a relay, which has no store. Send its dead letters to its source.",
            )
        if not exists(config.store.path):
            raise OptionError("store.path", f"is {config.store.path}, which holds no store.")
        with Engine.open(config.store, config.projection, config.index, config.monitor) as engine:
            return replay(config.source, engine, config.dead_letters)


def _of_store(arguments: argparse.Namespace) -> "RunSummary":
    from jlstream.engine import Engine
    from jlstream.formats import FieldOptions
    from jlstream.runner.jobs.replay import replay
    from jlstream.sources.options import DeadLetterOptions, require_files

    require_files(filter(None, [arguments.dead_letters]))
    fields = FieldOptions(**{name: getattr(arguments, name) for name in _FIELDS})
    with Engine.open(StoreOptions(arguments.store)) as engine:
        return replay(fields, engine, DeadLetterOptions(path=arguments.dead_letters))
