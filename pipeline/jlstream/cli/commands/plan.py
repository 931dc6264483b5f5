"""`jlstream plan`: choose dim from eps and delta, or eps from dim."""

import argparse
import json
import math

from jlstream.errors import OptionError
from jlstream.projection import Plan, plan
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.projection.validation import KINDS
from jlstream.text import byte_size, counted, print_fields

_MEMORY = {"originals": "originals", "projected": "projected", "codes": "as 4-bit codes"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--eps", type=float, help=f"keep squared distances within 1±EPS (default: {DEFAULT_EPS})")
    add("--delta", type=float, default=DEFAULT_DELTA, help="chance of failing (default: 0.01)")
    add("--dim", type=int, help="find the eps of this dim, rather than the dim for an eps")
    add("--kind", choices=KINDS, help="the map (default: gaussian; stores: hadamard)")
    add("--input-dim", type=int, help="length of the vectors")
    add("--points", type=int, help="cover all pairs of this many points (default: one pair)")
    add("--sparsity", type=int, help="plan to recover signals with this many non-zeros")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    names = ("eps", "delta", "dim", "input_dim", "points", "sparsity")
    given = {name: getattr(arguments, name) for name in names}
    try:
        planned = plan(kind=arguments.kind or "gaussian", **given)
    except OptionError as error:
        raise OptionError("--" + error.key.replace("_", "-"), error.problem) from None
    if arguments.json:
        print(json.dumps(planned.as_dict()))
        return 0
    if planned.warning:
        print(planned.warning, end="\n\n")
    print_fields(_fields(planned))
    if planned.rules:
        _print_rules(planned)
    if arguments.kind is None:
        flags = "--kind hadamard" + ("" if planned.input_dim else " --input-dim N")
        print(f"\nThis plan is for a gaussian map, the default. Stores use hadamard: add {flags}.")
    return 0


def _fields(planned: Plan) -> list[tuple[str, object]]:
    source = f" from {planned.input_dim} dimensions" if planned.input_dim else ""
    fields: list[tuple[str, object]] = [("dim", planned.dim), ("kind", planned.kind + source)]
    if planned.sparsity:
        fields.append(("recovers", f"signals with {counted(planned.sparsity, 'non-zero')}"))
    else:
        pairs = f"all pairs of {planned.points:,} points" if planned.points else "one pair"
        fields += [("eps", _rounded_up(planned.eps)), ("delta", f"{planned.delta:g}, for {pairs}")]
    sizes = ", ".join(f"{byte_size(size)} {_MEMORY[name]}" for name, size in planned.memory.items())
    return [
        *fields,
        ("law", f"{planned.law} ({planned.status})"),
        ("memory", f"{sizes}, for {counted(planned.points or 1, 'vector')}"),
    ]


def _rounded_up(eps: float) -> str:
    """Four digits, never promising more than holds."""
    shown = float(f"{eps:.4g}")
    if shown < eps:
        shown += 10 ** (math.floor(math.log10(eps)) - 3)
    return f"{shown:.4g}"


def _print_rules(planned: Plan) -> None:
    table = [("rule", "dim", "status", "promise")]
    table += [(rule.name, str(rule.dim), rule.status, rule.promise) for rule in planned.rules]
    names, dims = (max(len(row[column]) for row in table) for column in (0, 1))
    print()
    for name, dim, status, promise in table:
        print(f"{name:<{names}}  {dim:>{dims}}  {status:<7}  {promise}")
    if planned.kind != "gaussian":
        print(f"\nStatus is for {planned.kind}. The bounds are theorems for a Gaussian map.")
