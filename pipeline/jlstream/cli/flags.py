"""Flags that several commands share."""

import argparse
from pathlib import Path
from typing import Literal, get_args

from jlstream.options import Kind, ProjectionOptions


def positive(text: str) -> int:
    """Read a flag's value as a whole number above 0."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"is {text!r}. Use a whole number above 0.")
    return int(text)


def name_list(text: str) -> tuple[str, ...]:
    """Read a flag's value as names between commas."""
    return tuple(name.strip() for name in text.split(",") if name.strip())


def add_store(parser: argparse.ArgumentParser) -> None:
    """Add --store, which must be given."""
    parser.add_argument("--store", type=Path, required=True, metavar="DIR", help="the store")


def add_log_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that runs until it is stopped."""
    add = parser.add_argument
    add("--log-format", choices=("text", "json"), default="text", help="(default: text)")
    add(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="the least that is logged (default: info)",
    )


def add_map_options(parser: argparse.ArgumentParser, description: str) -> None:
    """Add the flags that `map_options` reads."""
    add = parser.add_argument_group("the map", description).add_argument
    kinds = get_args(Kind)
    add("--kind", choices=kinds, metavar="KIND", help=f"one of {', '.join(kinds)}")
    add("--dim", type=_dim, metavar="N", help="length after the map, or auto")
    add("--eps", type=float, help="in place of --dim: keep squared distances within 1±EPS")
    add("--delta", type=float, help="with --eps: the chance that a pair falls outside")
    add("--seed", type=int, metavar="N", help="the map's seed (default: a new one)")


def map_options(arguments: argparse.Namespace, input_dim: int | None) -> ProjectionOptions:
    """Return the options that the flags state."""
    return ProjectionOptions(
        kind=arguments.kind,
        input_dim=input_dim,
        dim=arguments.dim or "auto",
        seed=arguments.seed,
        eps=arguments.eps,
        delta=arguments.delta,
    )


def _dim(text: str) -> int | Literal["auto"]:
    return "auto" if text == "auto" else positive(text)
