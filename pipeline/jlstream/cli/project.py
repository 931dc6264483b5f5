"""`jlstream project`: project a file to a file, a batch at a time."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from jlstream.batch import Batch
from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import add_map_options, map_options, positive
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.cli.text import counted, one_line
from jlstream.errors import InputError
from jlstream.formats import Expected, read_batches, writers
from jlstream.projection import Projection, choose, project_unchecked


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
    if "-" not in (source, target) and Path(target).is_file() and Path(target).samefile(source):
        raise InputError(f"{target} is the input too, and would be lost. Name another output.")
    notes = sys.stderr if target in writers.STANDARD_OUTPUT else sys.stdout
    count = 0

    def project(batches: Iterator[Batch], projection: Projection) -> Iterator[Batch]:
        nonlocal count
        for batch in _noting_losses(batches, format):
            count += len(batch)
            yield _projected(batch, projection)

    with progress_bar("project", "B") as progress:
        expected = Expected(arguments.input_dim)
        read = read_batches(source, file_options(arguments), expected, progress=progress)
        first, batches = _first_with_vectors(_checked(read, format), source)
        projection = choose(replace(settings, input_dim=first.vectors.shape[1]))
        if arguments.seed is None:  # Told now, since a pipe may never end.
            flags = f"--kind {projection.kind} --dim {projection.dim} --seed {projection.seed}"
            print(f"Drew a new map. To use it again: {flags}", file=notes, flush=True)
        writers.write_batches(target, format, project(batches, projection))
    sizes = f"from {projection.input_dim} to {projection.dim} dimensions"
    print(f"Projected {counted(count, 'record')} {sizes} into {one_line(target)}.", file=notes)
    return 0


def _checked(batches: Iterator[Batch], format: str) -> Iterator[Batch]:
    """Stop at a bad record: leaving it out would shift every later row of an array."""
    for batch in batches:
        if batch.rejected:
            raise InputError(f"{batch.rejected[0].place}: {batch.rejected[0].cause}")
        if batch.actions and format not in writers.WITH_DELETES:
            raise InputError(f"The input holds deletes, which {format} cannot. Write JSON Lines.")
        if len(batch):
            yield batch


def _first_with_vectors(batches: Iterator[Batch], source: str) -> tuple[Batch, Iterator[Batch]]:
    """Return the batch that tells input_dim, and all the batches again."""
    held = []
    for batch in batches:
        held.append(batch)
        if batch.vectors.shape[1]:
            return batch, chain(held, batches)
    raise InputError(f"{'stdin' if source == '-' else source}: there are no vectors")


def _noting_losses(batches: Iterator[Batch], format: str) -> Iterator[Batch]:
    """Say once what the format has no place for."""
    watch_ids, watch_payloads = format in writers.WITHOUT_IDS, format in writers.WITHOUT_PAYLOADS
    row = 0
    for batch in batches:
        if watch_ids and batch.ids != list(range(row, row + len(batch))):
            log.warning(
                "%s keeps the rows' order, but not their ids; .npz or .jsonl would.", format
            )
            watch_ids = False
        if watch_payloads and batch.payloads:
            log.warning("%s keeps no payloads; .parquet or .jsonl would.", format)
            watch_payloads = False
        row += len(batch)
        yield batch


def _projected(batch: Batch, projection: Projection) -> Batch:
    if not batch.vectors.shape[1]:  # Deletes that came before any vector.
        return batch
    with np.errstate(all="ignore"):
        vectors = project_unchecked(projection, batch.vectors)
    if not (finite := np.isfinite(vectors)).all():
        name = batch.ids[int(finite.all(axis=1).argmin())]
        raise InputError(f"Vector {name!r} is so long that its projection overflows float32.")
    return replace(batch, vectors=vectors)
