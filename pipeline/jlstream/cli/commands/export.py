"""`jlstream export`: a store's points as a file, or as a FAISS index."""

import argparse
import sys
from pathlib import Path

from jlstream.cli.flags import add_store
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.formats.files import writers
from jlstream.runner.jobs.export import export_faiss, export_points
from jlstream.text import counted, one_line

_FORMATS = (*writers.OUTPUT_FORMATS, "faiss")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the file to write, or - for JSON Lines on standard output")
    add_store(parser)
    add(
        "--output-format",
        choices=_FORMATS,
        metavar="FORMAT",
        help=f"one of {', '.join(_FORMATS)} (default: by FILE's ending)",
    )
    add(
        "--factory",
        metavar="TEXT",
        help="for faiss: the map, then this index, such as IVF1024,SQ8 (default: an exact index)",
    )


def run(arguments: argparse.Namespace) -> int:
    store, target, factory = arguments.store, arguments.file, arguments.factory
    format = writers.output_format(target, arguments.output_format, _FORMATS)
    piped = target in writers.STANDARD_OUTPUT
    if factory is not None and format != "faiss":
        raise InputError("--factory describes a FAISS index. End the file's name in .faiss.")
    if not piped and Path(target).resolve().is_relative_to(store.resolve()):
        raise InputError(f"{target} is inside the store. Name a file outside it.")
    notes = []
    with progress_bar("export", "points") as progress:
        if format != "faiss":
            count = export_points(store, target, format, progress)
        else:
            count, ids_file, recall, nprobe = export_faiss(store, target, factory, progress)
            if ids_file:
                notes.append(f"A label is a place in the list of ids in {one_line(ids_file)}.")
            if recall is not None:
                probing = f", with nprobe set to {nprobe}" if nprobe else ""
                notes.append(f"Its recall@10 is {recall:.2f} on a sample of its points{probing}.")
    done = f"Exported {counted(count, 'point')} to {one_line(target)}."
    print(done, *notes, sep="\n", file=sys.stderr if piped else sys.stdout)
    return 0
