"""`jlstream ingest`: add files to a store. The exit code is 1 if a record was rejected."""

import argparse
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import add_map_options, add_store, map_options, name_list, positive
from jlstream.cli.logs import log
from jlstream.cli.outcome import report_rejected
from jlstream.cli.progress import notice_if_slow, progress_bar
from jlstream.cli.signals import stop_on_signal
from jlstream.errors import InputError
from jlstream.options import IndexOptions, Metric, MonitorOptions, StoreOptions
from jlstream.sources.options import require_files
from jlstream.text import counted, one_line

if TYPE_CHECKING:
    from jlstream.runner.store_opener import StoreOpener


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="or a folder of parts; - is standard input",
    )
    add_store(parser)
    add("--metric", choices=get_args(Metric), help="of a new store (default: cosine)")
    add("--input-dim", type=positive, metavar="N", help="length of the vectors (default: as found)")
    add(
        "--keep-originals",
        action=argparse.BooleanOptionalAction,
        help="whether a new store keeps the vectors themselves, for exact scores (default: yes)",
    )
    add(
        "--indexed-fields",
        type=name_list,
        metavar="A,B",
        help="payload keys that filters use often",
    )
    add("--dead-letters", type=Path, metavar="FILE", help="for rejected records (default: in DIR)")
    add(
        "--stop-after",
        type=positive,
        default=1000,
        metavar="N",
        help="give up after N rejected records in a row (default: 1000)",
    )
    add_map_options(parser, "For a new store. The default is hadamard, to half the length.")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jlstream.runner.ingest import ingest
    from jlstream.sources.file_source import ReportedFiles
    from jlstream.sources.options import DeadLetterOptions
    from jlstream.sources.summary import describe_readings

    source = ReportedFiles(paths=tuple(arguments.files), **vars(file_options(arguments)))
    require_files(source.paths)
    letters = DeadLetterOptions(path=arguments.dead_letters, stop_after=arguments.stop_after)
    with closing(_opener(arguments)) as opener:
        with stop_on_signal() as stop, progress_bar("ingest", "B") as progress:
            summary = ingest(
                source,
                opener,
                metric=arguments.metric,
                dead_letters=letters,
                stop=stop,
                progress=progress,
            )
        if (engine := opener.engine) is not None:
            holds = f"{one_line(arguments.store)} holds {counted(len(engine), 'point')}."
            changed = summary.stored or summary.deleted or summary.rejected
            print(summary.describe_counts() if changed else "Nothing new.", holds, flush=True)
        input_dim = None if engine is None else engine.projection.input_dim
        for line in describe_readings(source.readings, input_dim):
            print(f"jlstream: {line}", file=sys.stderr)
        code = report_rejected(summary)
        if stop.exit_code:
            log.error("Stopped early. What was stored is safe, and a file resumes where it was.")
            return stop.exit_code
        if engine is None:
            raise InputError("There were no vectors to store, so no store was made.")
        with notice_if_slow(
            "Compacting the store and caching its index. Ctrl-C skips this safely."
        ):
            engine.settle()
    return code


def _opener(arguments: argparse.Namespace) -> "StoreOpener":
    from jlstream.runner.store_opener import StoreOpener

    return StoreOpener(
        StoreOptions(arguments.store, keep_originals=arguments.keep_originals),
        map_options(arguments, arguments.input_dim),
        IndexOptions(metric=arguments.metric, indexed_fields=arguments.indexed_fields),
        MonitorOptions(),
    )
