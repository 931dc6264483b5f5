"""`jlstream backup`: a consistent copy of a store, which a writer may be using."""

import argparse
from pathlib import Path

from jlstream.cli.flags import add_store
from jlstream.text import byte_size, counted, one_line


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", type=Path, metavar="TARGET", help="a new folder for the copy")
    add_store(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.store import backup, read_status

    backup(arguments.store, arguments.target)
    copy = read_status(arguments.target)
    print(
        f"Copied {counted(copy['count'], 'point')} ({byte_size(copy['disk_bytes'])}) "
        f"to {one_line(arguments.target)}."
    )
    return 0
