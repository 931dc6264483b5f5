"""`jlstream run`: ingest, relay or serve, as a config says."""

import argparse
import os
from functools import partial
from pathlib import Path

from jlstream.cli.flags import add_log_flags
from jlstream.cli.progress import progress_bar
from jlstream.errors import OptionError
from jlstream.text import one_line


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="a YAML file, such as `jlstream init` writes")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--until-idle", action="store_true", help="exit once the source has been read")
    mode("--check", action="store_true", help="try the config and a few records; store nothing")
    add_log_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.cli.signals import GRACE_SECONDS, stop_on_signal

    if arguments.check:
        from jlstream.config import open_config
        from jlstream.runner.check import check

        with open_config(arguments.config) as config:
            check(config, _print_finding)
        print("Ready. Nothing was stored.")
        return 0

    # Before the slow imports, so that an early signal is clean.
    with stop_on_signal(GRACE_SECONDS) as stop:
        from jlstream.config import open_config
        from jlstream.runner.pipeline import run_pipeline

        with open_config(arguments.config) as config:
            if arguments.until_idle and config.source is None:
                raise OptionError("source", "is missing, and --until-idle waits for one to end.")
            hidden = arguments.log_format != "text" or _in_background()
            bar = partial(progress_bar, "read", hidden=hidden)
            run_pipeline(config, stop, until_idle=arguments.until_idle, bar=bar)
    return 0


def _in_background() -> bool:
    """Return whether this is a shell's `&` job, whose bar would be drawn over the prompt."""
    try:
        return os.tcgetpgrp(2) != os.getpgrp()
    except OSError:  # Standard error is not this session's terminal.
        return False


def _print_finding(part: str, finding: str) -> None:
    print(f"{part:<8}{one_line(finding)}", flush=True)
