"""The `jlstream` command. It owns the terminal: flags, logs, bars, signals and exit codes.

The work is done by the layers below. A command is imported only when it is run, so that `--help`
loads nothing heavy.
"""

import argparse
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from typing import NoReturn

from jlstream import __version__
from jlstream.cli.logs import log, logging_to_stderr
from jlstream.cli.signals import SigtermInterrupt, unwind_on_sigterm
from jlstream.errors import JlstreamError

COMMANDS = {
    "demo": "stream vectors made on the spot into a store while searching it",
    "init": "write a commented config for a file or a topic",
    "run": "ingest, relay or serve, as a config says",
    "serve": "serve a store, or a folder of collections, to Qdrant's clients",
    "ingest": "add files to a store",
    "search": "find the nearest points to each vector of a file, or to a stored point",
    "status": "describe a store",
    "replay": "ingest dead letters again after a mend",
    "export": "write a store's points to a file, or to a FAISS index",
    "backup": "copy a store, even while it runs",
    "salvage": "save the sound points of a damaged store into a new one",
    "reindex": "move a store to another map",
    "produce": "send a file to a Kafka topic",
    "project": "project a file to a file",
    "plan": "choose dim from eps and delta, or eps from dim",
    "verify": "check a map on all pairs of a file",
    "report": "write an HTML page on distortion and recall",
    "lstsq": "fit least squares in one pass over a file or a topic",
    "recover": "rebuild sparse vectors that were projected",
}
_CONFIG_KEY = re.compile(r"(?<![\w./-])(source|projection|index|store|server|dead_letters)\.(\w+)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Ids may lie outside the locale.
    try:
        with unwind_on_sigterm():
            try:
                return _dispatch(list(sys.argv[1:] if argv is None else argv))
            finally:
                sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        return 128 + (signal.SIGTERM if isinstance(interrupt, SigtermInterrupt) else signal.SIGINT)
    except OSError as error:
        # Python flushes again at exit, and would print the same error with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        print(f"jlstream: standard output: {error.strerror}", file=sys.stderr)
        return 1


def command_parser(name: str) -> argparse.ArgumentParser:
    """Return the parser of one command. Only that command pays for its imports."""
    # An abbreviation that works today would break when a flag is added.
    parser = argparse.ArgumentParser(
        prog=f"jlstream {name}", description=COMMANDS[name], allow_abbrev=False
    )
    import_module(f"jlstream.cli.commands.{name}").configure(parser)
    return parser


def _dispatch(words: list[str]) -> int:
    if not words or words[0] not in COMMANDS:
        _answer_without_command(words)
    parser = command_parser(words[0])
    arguments = parser.parse_args(words[1:])
    style = getattr(arguments, "log_format", None)
    with logging_to_stderr(style, getattr(arguments, "log_level", "warning")):
        try:
            return int(import_module(f"jlstream.cli.commands.{words[0]}").run(arguments))
        except BrokenPipeError:
            raise
        except (JlstreamError, OSError, MemoryError) as error:
            log.error("%s", _explain(error, parser, words, getattr(arguments, "config", None)))
            return 1


def _answer_without_command(words: list[str]) -> NoReturn:
    parser = argparse.ArgumentParser(
        prog="jlstream",
        usage="jlstream COMMAND [options]",
        description="Turn a stream of vectors into a searchable index.\n\ncommands:\n"
        + "\n".join(f"  {name:<9}{summary}" for name, summary in COMMANDS.items()),
        epilog="`jlstream COMMAND --help` describes one command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jlstream {__version__}")
    if not words:
        parser.exit(2, parser.format_help())
    parser.parse_known_args(words[:1])  # Answers --help and --version.
    likely = get_close_matches(words[0], COMMANDS, n=1)
    mend = f"Did you mean `{likely[0]}`?" if likely else "`jlstream --help` lists them."
    parser.error(f"{words[0]!r} is not a command. {mend}")


def _explain(
    error: Exception, parser: argparse.ArgumentParser, words: list[str], config: object
) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if config and str(error).startswith(f"{config}:"):
        return str(error)  # The mend is in that file.
    # The layers below name config keys. Where the command has a flag for one, name that.
    flags = set(re.findall(r"--[\w-]+", parser.format_usage()))

    def as_flag(key: re.Match[str]) -> str:
        flag = "--" + (key[1] if key[2] == "path" else key[2]).replace("_", "-")
        is_path = any(key[0] in word for word in words)  # Such as index.json.
        return flag if flag in flags and not is_path else key[0]

    return _CONFIG_KEY.sub(as_flag, str(error))
