"""`jlstream salvage`: save the sound points of a damaged store into a new one."""

import argparse
from pathlib import Path

from jlstream.cli.flags import add_store
from jlstream.text import counted, one_line


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", type=Path, metavar="TARGET", help="a folder for the new store")
    add_store(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.store import read_status
    from jlstream.store.maintenance.salvage import LOST_NAME, salvage

    lost, target = salvage(arguments.store, arguments.target), arguments.target
    print(f"Saved {counted(read_status(target)['count'], 'point')} to {one_line(target)}.")
    if lost:
        points = counted(sum(loss.get("count", "id" in loss) for loss in lost), "point")
        print(f"{one_line(target / LOST_NAME)} lists what was lost, with {points}.")
    else:
        print("Nothing was lost.")
    return 0
