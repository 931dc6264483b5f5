"""The settings of a collection, one class a config section.

A field left at None takes the stored value when a store is reopened, and else its default.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from jlstream.errors import OptionError

Kind = Literal["hadamard", "dct", "fjlt", "gaussian", "rademacher", "achlioptas", "sparse"]
Metric = Literal["cosine", "l2", "dot"]


def check_choice(key: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value that is neither None nor one of `choices`."""
    if value is not None and value not in choices:
        raise OptionError(key, f"is {value!r}. Use one of: {', '.join(choices)}.")


def check_share(key: str, value: float | None) -> None:
    """Refuse a value outside (0, 1)."""
    if value is not None and not 0 < value < 1:
        raise OptionError(key, f"is {value!r}. Use a number above 0 and below 1.")


def check_positive(key: str, value: float | None) -> None:
    """Refuse a value that is not finite and above 0."""
    if value is not None and not 0 < value < math.inf:
        raise OptionError(key, f"is {value!r}. Use a number above 0.")


@dataclass(frozen=True)
class ProjectionOptions:
    """The map. `eps` and `delta` choose `dim` through the planner."""

    kind: Kind | None = None
    input_dim: int | None = None
    dim: int | Literal["auto"] = "auto"
    seed: int | None = field(default=None, repr=False)
    eps: float | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        check_choice("projection.kind", self.kind, get_args(Kind))
        check_positive("projection.input_dim", self.input_dim)
        check_share("projection.eps", self.eps)
        check_share("projection.delta", self.delta)
        if self.seed is not None and not 0 <= self.seed < 1 << 64:
            raise OptionError("projection.seed", "is out of range. Use 0 to 2^64 - 1.")
        if self.delta is not None and self.eps is None:
            raise OptionError("projection.delta", "has no effect alone. Set projection.eps too.")
        if self.dim == "auto":
            return
        check_positive("projection.dim", self.dim)
        if self.eps is not None:
            raise OptionError("projection.dim", "is set beside projection.eps. Keep one of them.")
        if self.input_dim is not None and self.dim > self.input_dim:
            raise OptionError(
                "projection.dim",
                f"is {self.dim}, above input_dim ({self.input_dim}). "
                f"Use {self.input_dim} or less, or `auto`.",
            )


@dataclass(frozen=True)
class IndexOptions:
    """How searches are answered."""

    metric: Metric | None = None
    target_recall: float | None = None
    indexed_fields: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("index.metric", self.metric, get_args(Metric))
        check_share("index.target_recall", self.target_recall)


@dataclass(frozen=True)
class StoreOptions:
    """Where points are kept, and for how long.

    `ttl` (seconds) and `max_points` delete data, so they hold only while they are given.
    """

    path: Path
    keep_originals: bool | None = None
    ttl: float | None = None
    max_points: int | None = None

    def __post_init__(self) -> None:
        check_positive("store.ttl", self.ttl)
        check_positive("store.max_points", self.max_points)


@dataclass(frozen=True)
class MonitorOptions:
    """The promise that the monitor checks: ratios within 1±eps, but for a chance of delta."""

    eps: float | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        check_share("monitor.eps", self.eps)
        check_share("monitor.delta", self.delta)
