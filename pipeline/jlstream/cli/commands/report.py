"""`jlstream report`: one HTML page on what a map does to a file or a store."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import get_args

from jlstream import report, store
from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError, OptionError, import_extra
from jlstream.formats import FileOptions, VectorConstraints, read_batches
from jlstream.options import Metric, MonitorOptions, ProjectionOptions, StoreOptions, check_share
from jlstream.projection import validation
from jlstream.text import one_line, print_paragraphs

MAX_SAMPLE = 50_000
MAX_SEEDS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("file", nargs="?", metavar="FILE", help="the vectors, or - for stdin")
    subject.add_argument("--store", type=Path, metavar="DIR", help="a store, in place of a file")
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("report.html"),
        metavar="PAGE",
        help="where to write (default: report.html)",
    )
    add("--label", metavar="NAME", help="the column, array or payload field that names classes")
    add("--dims", type=_dims, metavar="A,B", help="the dims of the curves (default: doubling)")
    add("--seeds", type=int, default=10, help="maps to try at each dim (default: 10)")
    add("--sample", type=int, default=5000, help="the most vectors to use (default: 5000)")
    add("--eps", type=float, help="the band 1±EPS to show (default: the store's, or 0.2)")
    add("--delta", type=float, help="the share allowed outside it (default: the store's, or 0.01)")
    add = parser.add_argument_group("the map, for a file", "A store has its own.").add_argument
    add("--kind", choices=validation.KINDS, help="the map (default: hadamard)")
    add("--dim", type=int, help="the dim of the histogram's map (default: as for a new store)")
    add("--seed", type=int, help="the seed of the histogram's map (default: 0)")
    add("--metric", choices=get_args(Metric), help="what near means (default: l2; stores: cosine)")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    import_extra("matplotlib", extra="report", feature="`jlstream report`")
    validation.whole("--seeds", arguments.seeds, most=MAX_SEEDS)
    validation.whole("--sample", arguments.sample, least=2, most=MAX_SAMPLE)
    check_share("--eps", arguments.eps)
    check_share("--delta", arguments.delta)
    promise = MonitorOptions(arguments.eps, arguments.delta)
    if arguments.file and store.exists(Path(arguments.file)):
        arguments.file, arguments.store = None, Path(arguments.file)
    _check_output(arguments)
    subject = _of_store(arguments, promise) if arguments.store else _of_file(arguments, promise)
    width = subject.vectors.shape[1]
    if arguments.dims and max(arguments.dims) > width:
        raise OptionError("--dims", f"has {max(arguments.dims)}, above the vectors' {width}.")
    with progress_bar("report", "maps") as progress:
        study = report.measure(subject, arguments.dims, arguments.seeds, progress)
    arguments.output.write_text(report.render(study), encoding="utf-8")
    answer = report.answer(study)
    print(answer.headline)
    print_paragraphs([*answer.grounds, *subject.defaults])
    for note in subject.notes:
        log.warning("%s", note)
    if alarm := study.alarm:
        log.warning("Distortion alarm: %s", alarm)
    print(f"Wrote {one_line(arguments.output)}")
    return 0


def _dims(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of dims, such as 10,20,50")
    return [int(part) for part in parts]


def _check_output(arguments: argparse.Namespace) -> None:
    """Refuse before the work, not after it."""
    output: Path = arguments.output
    if output.is_dir() or not output.parent.is_dir():
        raise OptionError("--output", f"is {output}. Name a file in a folder that exists.")
    source = arguments.store or Path(arguments.file)
    page_in_folder = source.is_dir() and output.suffix == ".html"
    if output.resolve().is_relative_to(source.resolve()) and not page_in_folder:
        raise OptionError("--output", f"is {output}, which would overwrite the input.")


def _of_file(arguments: argparse.Namespace, promise: MonitorOptions) -> report.ReportSubject:
    projection = ProjectionOptions(
        arguments.kind,
        None,
        "auto" if arguments.dim is None else arguments.dim,
        arguments.seed or 0,
    )
    options = file_options(arguments)
    if arguments.label and not options.label_columns:  # A numeric label is no dimension.
        options = replace(options, label_columns=(arguments.label,))
    with progress_bar("read", "B") as progress:
        expected = VectorConstraints(nonzero=arguments.metric == "cosine")
        batches = read_batches(arguments.file, options, expected, progress=progress)
        sample = report.sample_batches(batches, arguments.sample)
    name = "standard input" if arguments.file == "-" else Path(arguments.file).name
    return report.of_file(name, sample, arguments.label, projection, arguments.metric, promise)


def _of_store(arguments: argparse.Namespace, promise: MonitorOptions) -> report.ReportSubject:
    from jlstream.engine import Engine  # A file's report has no need of FAISS.

    for name in "kind", "dim", "seed", "metric":
        if getattr(arguments, name) is not None:
            raise OptionError(f"--{name}", "is for a file. A store has its own.")
    if file_options(arguments) != FileOptions():
        raise InputError("The flags for reading files do not apply to a store. See --label.")
    with Engine.open(StoreOptions(arguments.store), monitor=promise, read_only=True) as engine:
        return report.of_store(engine, arguments.sample, arguments.label, promise)
