"""The `jlstream` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from jlstream import __version__
from jlstream.errors import JlstreamError

COMMANDS = {
    "demo": "index real vectors made on the spot, and search them",
    "init": "write a commented config for a file or a topic",
    "run": "ingest, relay or serve, as a config says",
    "ingest": "add files to a store",
    "search": "find the nearest points to each vector of a file",
    "status": "describe a store",
    "replay": "ingest dead letters again after a mend",
    "backup": "copy a store, even while it runs",
    "reindex": "move a store to another map",
    "produce": "send a file to a Kafka topic",
    "project": "project a file to a file",
    "plan": "choose dim from eps and delta, or eps from dim",
    "verify": "check a map on all pairs of a file",
    "report": "write an HTML page on distortion and recall",
    "lstsq": "fit least squares in one pass over a file or a topic",
    "recover": "rebuild sparse vectors from their projections",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="jlstream", description="Turn a stream of vectors into a searchable index."
    )
    parser.add_argument("--version", action="version", version=f"jlstream {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # Only the chosen command pays for its imports.
            module = import_module(f"jlstream.cli.{name}")
            module.configure(command)
    arguments = parser.parse_args(words)
    try:
        return int(module.run(arguments))
    except (JlstreamError, OSError) as error:
        print(f"jlstream: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
