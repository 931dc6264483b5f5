"""`jlstream reindex`: move a store to another map, from its original vectors."""

import argparse
from dataclasses import replace

from jlstream.cli.flags import add_map_options, add_store, map_options
from jlstream.cli.progress import progress_bar
from jlstream.text import counted, print_fields


def configure(parser: argparse.ArgumentParser) -> None:
    add_store(parser)
    add_map_options(parser, "The store's kind and dim are kept unless given.")


def run(arguments: argparse.Namespace) -> int:
    from jlstream.reindex import reindex
    from jlstream.store import read_status

    before = read_status(arguments.store)
    options = map_options(arguments, before["input_dim"])
    options = replace(options, kind=options.kind or before["kind"])
    if arguments.dim is None and arguments.eps is None:
        options = replace(options, dim=before["dim"])
    with progress_bar("reindex", "points") as progress:
        reindex(arguments.store, options, progress)
    after = read_status(arguments.store)
    print(f"Moved {counted(after['count'], 'point')} to the new map.")
    shape = "{kind} {input_dim} -> {dim}, fingerprint {fingerprint}"
    print_fields([("before", shape.format_map(before)), ("now", shape.format_map(after))])
    return 0
