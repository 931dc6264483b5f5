"""`jlstream project`: project a file to a file, a batch at a time."""

import argparse
import sys
from pathlib import Path

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import add_map_options, map_options, positive
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.formats.files import writers
from jlstream.formats.files.parts import list_parts
from jlstream.projection import Projection
from jlstream.runner.jobs.project import project_file
from jlstream.text import counted, one_line


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="INPUT", help="the vectors, or - for standard input")
    add(
        "output", metavar="OUTPUT", help="the file to write, or - for JSON Lines on standard output"
    )
    add(
        "--output-format",
        choices=writers.OUTPUT_FORMATS,
        metavar="FORMAT",
        help=f"one of {', '.join(writers.OUTPUT_FORMATS)} (default: by OUTPUT's ending)",
    )
    add("--input-dim", type=positive, metavar="N", help="length of the vectors, if they are sparse")
    add_map_options(parser, "The same kind, dim and seed give the same map, on any machine.")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    source, target = arguments.input, arguments.output
    format = writers.output_format(target, arguments.output_format)
    settings = map_options(arguments, arguments.input_dim)
    exists = "-" not in (source, target) and Path(target).is_file()
    if exists and any(Path(target).samefile(part.path) for part in list_parts(source)):
        raise InputError(f"{target} is the input too, and would be lost. Name another output.")
    notes = sys.stderr if target in writers.STANDARD_OUTPUT else sys.stdout

    def announce(projection: Projection) -> None:
        if arguments.seed is None:  # Told at once, since a pipe may never end.
            flags = f"--kind {projection.kind} --dim {projection.dim} --seed {projection.seed}"
            print(f"Drew a new map. To use it again: {flags}", file=notes, flush=True)

    with progress_bar("project", "B") as progress:
        projection, count = project_file(
            source,
            file_options(arguments),
            target,
            format,
            settings,
            on_map=announce,
            progress=progress,
        )
    sizes = f"from {projection.input_dim} to {projection.dim} dimensions"
    print(f"Projected {counted(count, 'record')} {sizes} into {one_line(target)}.", file=notes)
    return 0
