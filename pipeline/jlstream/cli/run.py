"""`jlstream run`: ingest, relay or serve, as a config says."""

import argparse
from pathlib import Path

from jlstream.errors import OptionError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="a YAML file, such as `jlstream init` writes")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--until-idle", action="store_true", help="exit once the source has been read")
    mode("--check", action="store_true", help="try the config and a few records; store nothing")
    add("--log-format", choices=("text", "json"), default="text", help="(default: text)")
    add(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="the least that is logged (default: info)",
    )


def run(arguments: argparse.Namespace) -> int:
    from jlstream.cli.signals import stop_on_signal

    if arguments.check:
        from jlstream.cli.check import check
        from jlstream.config import open_config

        with open_config(arguments.config) as config:
            return check(config)

    with stop_on_signal() as stop:  # Before the slow imports, so that an early signal is clean.
        from jlstream.cli.pipeline import run_pipeline
        from jlstream.config import open_config

        with open_config(arguments.config) as config:
            if arguments.until_idle and config.source is None:
                raise OptionError("source", "is missing, and --until-idle waits for one to end.")
            bar = arguments.log_format == "text"
            run_pipeline(config, stop, until_idle=arguments.until_idle, bar=bar)
    return 0
