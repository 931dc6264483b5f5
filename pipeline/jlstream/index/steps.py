"""The small steps of a search, in C or in their NumPy twins. Arrays are C-contiguous.

On a few hundred values, a NumPy call costs more than its work, and each step takes several.
"""

import math

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles, Mask, Rows, Vector
from jlstream.store.rows import Frame

try:
    from jlstream.index import _steps

    COMPILED = True
except ImportError:
    COMPILED = False

_FARTHEST = 1e3  # Beyond this many scales from the centre, only a query's direction matters.
_SAMPLE_STEP = 8
_FEW = 64  # C keeps the lowest by insertion, which is slow for more.


def framed(query: Vector, frame: Frame) -> Vector:
    """Return `query` as `frame` reads it, drawn in if it lies very far from the centre."""
    out = np.empty(len(query), np.float32)
    if COMPILED:
        _steps.framed(query, frame.unit, frame.centre, frame.scale, _FARTHEST, out)
        return out
    values = query.astype(np.float64)
    if frame.unit:
        values /= math.sqrt(values.dot(values)) or 1
    values -= frame.centre
    out[:] = values * min(frame.scale, _FARTHEST / (math.sqrt(values.dot(values)) or 1))
    return out


def within(costs: Vector, margin: float) -> int:
    """Return how many of three or more costs are within `margin` of the third lowest."""
    if COMPILED:
        return _steps.within(costs, margin)
    return int(np.count_nonzero(costs <= np.partition(costs, 2)[2] + np.float32(margin)))


def lowest(costs: Vector | Doubles, count: int) -> Rows:
    """Return where the `count` lowest costs are, lowest first. Of equal ones, the first wins."""
    if COMPILED and count <= _FEW:
        out = np.empty(min(count, len(costs)), np.int64)
        _steps.lowest(costs, costs.itemsize, out)
        return out
    if count >= len(costs):
        return costs.argsort(kind="stable")
    # A sample gives a bound that nearly always has enough below it, and few more.
    step = min(_SAMPLE_STEP, len(costs) // count)
    kept = _up_to(costs, costs[::step], count // step + 3 * math.isqrt(count // step))
    if len(kept) < count:
        kept = _up_to(costs, costs, count)
    return kept[costs[kept].argsort(kind="stable")[:count]]


def _up_to(costs: Vector | Doubles, sample: Vector | Doubles, rank: int) -> Rows:
    rank = min(rank, len(sample) - 1)
    return np.flatnonzero(~(costs > np.partition(sample, rank)[rank]))


def distinct(places: Rows, most: int) -> Rows:
    """Return the first `most` different places. It may overwrite `places`."""
    if COMPILED:
        return places[: _steps.distinct(places, most)]
    return np.fromiter(dict.fromkeys(places.tolist()), np.int64)[:most]


def beyond(costs: Vector, last: int, homes: NDArray[np.uint16], places: Rows, chosen: Rows) -> int:
    """Return how many of `places[chosen]` are only in lists that cost more than the list `last`."""
    if COMPILED:
        return _steps.beyond(costs, last, homes, len(homes), places, chosen)
    return int(np.count_nonzero(costs[homes[:, places[chosen]]].min(axis=0) > costs[last]))


def marked(mask: Mask, count: int) -> Rows:
    """Return the places where `mask` is true, which are `count`."""
    if not COMPILED:
        return np.flatnonzero(mask)
    out = np.empty(count, np.int64)
    _steps.marked(np.packbits(mask, bitorder="little"), out)
    return out


def tally(homes: NDArray[np.uint16], mask: Mask, step: int, lists: int) -> Rows:
    """Return about how many places of `mask` each list is home to, from every `step`-th place."""
    if not COMPILED:
        return np.bincount(homes[::step].compress(mask[::step]), minlength=lists) * step
    out = np.zeros(lists, np.int64)
    _steps.tally(homes, mask, step, out)
    return out


def running(sizes: Rows, order: Rows) -> Rows:
    """Return the running totals of `sizes[order]`."""
    if not COMPILED:
        return sizes[order].cumsum()
    out = np.empty(len(order), np.int64)
    _steps.running(sizes, order, out)
    return out
