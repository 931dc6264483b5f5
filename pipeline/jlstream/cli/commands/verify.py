"""`jlstream verify`: check a map on all pairs of a file. The exit code is 1 if it fails."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.arrays import Matrix
from jlstream.cli.file_options import add_file_options, file_options
from jlstream.cli.logs import log
from jlstream.cli.progress import progress_bar
from jlstream.errors import InputError, OptionError
from jlstream.formats import FileContents, read_matrix
from jlstream.projection import Plan, Projection, plan, validation
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.projection.verify import VerificationResult, verify
from jlstream.text import print_fields

DEFAULT_TRIES = 20


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="the vectors")
    add("--eps", type=float, default=DEFAULT_EPS, help="the band 1±EPS to keep (default: 0.2)")
    add("--kind", choices=validation.KINDS, default="hadamard", help="the map (default: hadamard)")
    add("--dim", type=int, help="length after the map (default: planned for all pairs)")
    add("--delta", type=float, default=DEFAULT_DELTA, help="for planning dim (default: 0.01)")
    add("--seed", type=int, help="the map to check first (default: a new one)")
    add("--redraw", action="store_true", help="draw other maps until one holds")
    add("--tries", type=int, help=f"the most maps that --redraw checks (default: {DEFAULT_TRIES})")
    add("--normalize", action="store_true", help="first scale vectors to length 1, as cosine does")
    add("--json", action="store_true", help="print one JSON object")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> int:
    eps = validation.share("--eps", arguments.eps)
    tries = _tries(arguments)
    table = read_matrix(arguments.file, file_options(arguments))
    if len(table.vectors) < 2:
        raise InputError(f"{arguments.file} has fewer than two vectors, so no pair to check.")
    vectors = _normalized(table) if arguments.normalize else table.vectors
    planned, projection = _first_map(arguments, *vectors.shape)
    with progress_bar("verify", "pairs") as progress:
        verdict = verify(vectors, projection, eps, tries=tries, progress=progress)
    result = _result(verdict, table, eps)
    if arguments.json:
        print(json.dumps(result))
    else:
        _print(result)
    if not verdict.holds:
        log.error("%s", _advice(verdict, vectors, planned, eps))
    return 0 if verdict.holds else 1


def _tries(arguments: argparse.Namespace) -> int:
    if arguments.tries is None:
        return DEFAULT_TRIES if arguments.redraw else 1
    if not arguments.redraw:
        raise OptionError("--tries", f"is {arguments.tries}, but has no effect without --redraw.")
    return validation.whole("--tries", arguments.tries)


def _normalized(table: FileContents) -> Matrix:
    lengths = np.sqrt(np.einsum("ij,ij->i", table.vectors, table.vectors, dtype=np.float64))
    if not lengths.all():
        zero = table.ids[int(lengths.argmin())]
        raise InputError(f"Vector {zero!r} is zero, so --normalize cannot scale it to length 1.")
    out: Matrix = np.empty_like(table.vectors)
    np.divide(table.vectors, lengths[:, None], out=out)
    return out


def _first_map(
    arguments: argparse.Namespace, points: int, input_dim: int
) -> tuple[Plan, Projection]:
    try:
        planned = plan(arguments.eps, arguments.delta, arguments.kind, input_dim, points)
        if arguments.dim is None and planned.warning:
            log.warning("%s", planned.warning)
        dim = planned.dim if arguments.dim is None else arguments.dim
        projection = Projection(arguments.kind, input_dim=input_dim, dim=dim, seed=arguments.seed)
    except OptionError as error:
        key = error.key if error.key == "input_dim" else f"--{error.key}"
        raise OptionError(key, error.problem) from None
    return planned, projection


def _result(verdict: VerificationResult, table: FileContents, eps: float) -> dict[str, Any]:
    worst = None
    if pair := verdict.worst:
        rows = [pair.first, pair.second]
        worst = {"ids": [table.ids[row] for row in rows], "rows": rows, "ratio": pair.ratio}
    names = ("kind", "input_dim", "dim", "seed", "fingerprint")
    return {
        "holds": verdict.holds,
        "eps": eps,
        "points": len(table.vectors),
        "pairs": verdict.pairs,
        "outside": verdict.outside,
        "worst": worst,
        "tries": verdict.tries,
        **{name: getattr(verdict.projection, name) for name in names},
    }


def _print(result: dict[str, Any]) -> None:
    worst = "none: all the vectors are equal"
    if pair := result["worst"]:
        worst = "{!r} and {!r}, ratio {:.4f}".format(*pair["ids"], pair["ratio"])
    print_fields(
        [
            ("result", "holds" if result["holds"] else "fails"),
            ("pairs", "{outside:,} of {pairs:,} outside 1±{eps:g}".format_map(result)),
            ("worst pair", worst),
            ("map", "{kind} {input_dim} -> {dim}, fingerprint {fingerprint}".format_map(result)),
            ("seed", result["seed"]),
            ("tries", result["tries"]),
        ]
    )


def _advice(verdict: VerificationResult, vectors: Matrix, planned: Plan, eps: float) -> str:
    """Say what would make the check pass."""
    projection, pair = verdict.projection, verdict.worst
    assert pair is not None
    difference = vectors[pair.first].astype(np.float64) - vectors[pair.second]
    direction = difference / np.linalg.norm(difference)
    if abs(np.square(projection(direction)).sum() - 1) <= eps:
        return (
            "The map keeps the worst pair, but rounding to float32 does not: its vectors are too "
            "close for their length. Subtract the mean vector, or drop near duplicates."
        )
    failed = "The map fails." if verdict.tries == 1 else f"All {verdict.tries} maps fail."
    redraw = "--redraw" if verdict.tries == 1 else "more --tries"
    larger = f"--dim {planned.dim}, " if planned.dim > projection.dim else ""
    return f"{failed} Use {larger}a larger --eps or {redraw}. {planned.warning or ''}".rstrip()
