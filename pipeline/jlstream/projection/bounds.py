"""Published sizes of a map, to show beside the exact laws.

Each is a theorem for gaussian, rademacher and achlioptas, but for the last, which is no theorem.

    tail bound, for one pair      8 ln(2/δ) / ε²
    finite set, of n points       6 ln(n(n-1)/δ) / ε²
    high probability              24 ln n / ε²
    existence                     16 ln n / ε²
    Dasgupta-Gupta                4 ln n / (ε²/2 - ε³/3)
    isometry of order s           100 s ln(40d/(δε)) / ε², or 160 s (1 + ln(d/s)) / ε²
    practical, for s non-zeros    2s ln(d/s), and at least 2s

Recovery of s non-zeros is proved from an isometry of order 2s with ε below 0.41.
"""

import math
from dataclasses import dataclass
from typing import Literal

from jlstream.pickling import public_in


@public_in("jlstream")
@dataclass(frozen=True)
class Rule:
    """A dim, the rule that gave it, and whether that is a theorem or a model for the map."""

    name: str
    dim: int
    status: Literal["theorem", "model"]
    promise: str


PublishedBound = tuple[str, float, str]


def one_pair(eps: float, delta: float) -> list[PublishedBound]:
    """Return the textbook size that keeps one pair."""
    return [("tail bound", 8 * math.log(2 / delta) / eps**2, f"one pair, delta {delta:g}")]


def all_pairs(eps: float, delta: float, points: int) -> list[PublishedBound]:
    """Return the textbook sizes that keep all pairs of `points` points."""
    log = math.log(points)
    finite_set = 6 * (math.log(2 * math.comb(points, 2)) - math.log(delta)) / eps**2
    unlikely = f"all pairs, with chance at least 1/{points}"
    return [
        ("finite set", finite_set, f"all pairs, delta {delta:g}"),
        ("high probability", 24 * log / eps**2, f"all pairs, delta 1/{points}"),
        ("existence", 16 * log / eps**2, unlikely),
        ("Dasgupta-Gupta", 4 * log / (eps**2 / 2 - eps**3 / 3), unlikely),
    ]


def restricted_isometry(
    eps: float, delta: float, input_dim: int, order: int
) -> list[PublishedBound]:
    """Return the proved sizes that keep the length of every vector with `order` non-zeros."""
    promise = f"every {order}-sparse vector within 1±{eps:g}"
    with_delta = 100 * order * math.log(40 * input_dim / (delta * eps)) / eps**2
    by_supports = 160 * order * (1 + math.log(input_dim / order)) / eps**2
    return [
        (f"isometry of order {order}", with_delta, f"{promise}, delta {delta:g}"),
        (f"isometry of order {order}, by supports", by_supports, f"{promise}, most likely"),
    ]


def practical_measurements(input_dim: int, sparsity: int) -> int:
    """Return 2s·ln(d/s), but no less than the 2s that tell all s-sparse signals apart."""
    return math.ceil(2 * sparsity * max(1, math.log(input_dim / sparsity)))
