"""`jlstream recover`: rebuild sparse vectors that were projected.

A vector that cannot be trusted is reported and left out, and the exit code is then 1.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.flags import positive
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError
from jlstream.formats.files.writers import OUTPUT_FORMATS, WITHOUT_IDS, output_format, write_batches
from jlstream.options import Kind, StoreOptions
from jlstream.projection import Projection
from jlstream.runner.jobs.recover import RecoveryJob, read_projections, stored_projections
from jlstream.solvers.recovery.decoder import Method, RecoveryOptions


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="projected vectors, or - for standard input",
    )
    add("--id", action="append", help="in place of FILE: a point of the store; may be repeated")
    add("-o", "--output", default="-", metavar="FILE", help="where to write (default: stdout)")
    add("--output-format", choices=OUTPUT_FORMATS, metavar="FORMAT", help="default: by the name")
    add("--approximate", action="store_true", help="accept answers too dense to be unique")
    add = parser.add_argument_group("the map", "A store's, or stated in full.").add_argument
    add("--store", type=Path, metavar="DIR", help="the store whose map projected them")
    add("--kind", choices=get_args(Kind), metavar="KIND", help="default: hadamard")
    add("--input-dim", type=positive, metavar="N", help="length of the originals")
    add("--seed", type=int, metavar="N", help="the map's seed")
    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=get_args(Method),
        default=RecoveryOptions.method,
        help="default: %(default)s",
    )
    add("--noise", type=float, help="a bound on the length of each vector's error")
    add("--penalty", type=float, help="for lasso: the weight of the l1 norm")
    add("--sparsity", type=positive, metavar="N", help="for omp: the most non-zeros")
    add(
        "--basis",
        default=RecoveryOptions.basis,
        help="standard, dct, or a wavelet such as haar or db4",
    )
    add("--shape", type=_shape, metavar="HxW", help="the originals are images, row by row")
    add(
        "--max-steps",
        type=positive,
        default=RecoveryOptions.max_steps,
        metavar="N",
        help="for each one",
    )
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    _check_sources(arguments)
    settings = RecoveryOptions(
        arguments.method,
        arguments.noise,
        arguments.penalty,
        arguments.sparsity,
        arguments.basis,
        arguments.shape,
        max_steps=arguments.max_steps,
    )
    format = output_format(arguments.output, arguments.output_format)
    job = RecoveryJob(settings, arguments.approximate, gaps_allowed=format not in WITHOUT_IDS)
    with ExitStack() as stack:
        projection = None
        if arguments.store:
            from jlstream.engine import Engine

            engine = stack.enter_context(Engine.open(StoreOptions(arguments.store), read_only=True))
            projection = engine.projection
        if arguments.id:
            batches = stored_projections(engine, arguments.id)
        else:
            batches = read_projections(arguments.file, file_options(arguments), projection)
        bar = progress_bar("recover", "vectors", hidden=arguments.output == "-")
        originals = job.originals(
            batches, lambda dim: projection or _stated_map(arguments, dim), stack.enter_context(bar)
        )
        write_batches(arguments.output, format, originals)
    if job.failed:
        log.error("%s", job.verdict())
    return 1 if job.failed else 0


def _check_sources(arguments: argparse.Namespace) -> None:
    stated = [arguments.input_dim, arguments.seed]
    if bool(arguments.file) == bool(arguments.id):
        raise InputError("give either a FILE of projected vectors, or --store and --id.")
    if arguments.store and (arguments.kind or stated != [None, None]):
        raise InputError("--store fixes the map. Drop --kind, --input-dim and --seed.")
    if arguments.id and not arguments.store:
        raise InputError("--id names a point of a store. Add --store.")
    if not arguments.store and None in stated:
        raise InputError("the map is not known. Give --input-dim and --seed, or --store.")


def _stated_map(arguments: argparse.Namespace, dim: int) -> Projection:
    kind: Kind = arguments.kind or "hadamard"
    input_dim = arguments.input_dim
    if dim > input_dim:
        raise InputError(
            f"the projected vectors have {dim} values, above --input-dim ({input_dim})."
        )
    return Projection(kind, input_dim=input_dim, dim=dim, seed=arguments.seed)


def _shape(text: str) -> tuple[int, ...]:
    return tuple(map(positive, text.lower().replace("×", "x").replace(",", "x").split("x")))
