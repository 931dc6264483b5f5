"""The index's inner loops in NumPy: the formulas in plain sight, and the path without a compiler.

The estimator is RaBitQ's (Gao and Long, 2024), on our map P. For a row x in the list with
centroid c, with r = x - c, y = Pr, s = sign(y) and f = |y|² / |y|₁:

    ⟨r, v⟩ ≈ f ⟨s, Pv⟩, with the standard error |r| |v| sqrt((dim f / |y|₁ - 1) / (dim - 1) + JL)

    |x - q|² = |q - c|² + |r|² - 2 ⟨r, v⟩         where v = q - c
     -⟨x, q⟩ = -⟨c, q⟩ - λ ⟨r, c⟩ - ⟨r, v⟩        where v = q - λc is as short as λ can make it

The first term under the root is the price of the bits, and JL is `Space.map_variance`.

Exact distances come from subtraction, in float64, since |x|² + |y|² - 2⟨x, y⟩ loses every digit far
from the origin.
"""

import math
import statistics

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows, Vector
from jlstream.index import fast_scan
from jlstream.index.effort import DOT_REACH, L2_REACH, LEAST_LISTS, Effort
from jlstream.index.lists import STRAY, CodedRows, ListKind, Lists
from jlstream.index.row_set import NO_ROWS, RowSet
from jlstream.index.space import LONGEST, Space
from jlstream.options import Metric
from jlstream.store.rows import RowTable

_ROUNDING, _UNDERFLOW = 1e-6, 1e-18  # As in native/codes.h.
_BITS = np.arange(16)[:, None] >> np.arange(4) & 1
_BLOCK_VALUES = 1 << 20
_RESCORED_AT_ONCE = 32


Neighbours = tuple[list[int], list[float], int, int]
"""The nearest rows of one query after another, their costs, and the rows scanned and rescored."""


def assign(lists: Lists, directory: Lists, vectors: Matrix, projected: Matrix) -> Rows:
    """Return the list that each vector should join."""
    kinds, origin = lists.entries["kind"], directory[0].centroid.astype(np.float64)
    ordinary = np.flatnonzero(kinds == ListKind.ORDINARY)
    centroids = np.array([lists[at].centroid for at in ordinary.tolist()]) - origin
    costs = np.square(centroids).sum(axis=1) - 2 * (vectors - origin) @ centroids.T
    numbers: Rows = ordinary[costs.argmin(axis=1)]
    for at in np.flatnonzero(kinds == ListKind.IDENTICAL).tolist():
        numbers[(vectors.view(np.int32) == lists[at].centroid.view(np.int32)).all(axis=1)] = at
    return numbers


def append(lists: Lists, numbers: Rows, vectors: Matrix, projected: Matrix, rows: Rows) -> None:
    """Code each row at the end of its list, which has room.

    A row's plain base is the part of its cost that no query changes. Its base has ⟨s, Pc⟩ folded
    in too, so that native code can use one table of Pq for every list.
    """
    space = lists.space
    for number in np.unique(numbers):
        chosen, one, entry = numbers == number, lists[number], lists.entries[number]
        places = entry["length"] + np.arange(np.count_nonzero(chosen))
        x, centre = vectors[chosen].astype(np.float64), one.projected[: space.dim]
        r, y = x - one.centroid, (projected[chosen] - centre).astype(np.float64)
        sizes = np.maximum(np.abs(y).sum(axis=1), 1e-300)
        factor, squares = np.square(y).sum(axis=1) / sizes, np.square(r).sum(axis=1)
        of_bits = np.maximum(0, space.dim * factor / sizes - 1) / max(1, space.dim - 1)
        error = np.sqrt(squares * (of_bits + space.map_variance))
        error += _ROUNDING / 4 * np.linalg.norm(x, axis=1) + _UNDERFLOW
        plain = -r @ one.centroid if space.metric == "dot" else squares
        base = plain + _times(space) * factor * (np.where(y > 0, 1.0, -1.0) @ centre)
        packed = np.packbits(y > 0, axis=1, bitorder="little")
        quads = np.stack([packed & 15, packed >> 4], axis=2).reshape(len(y), -1)
        fast_scan.write_quads(one.codes, places, quads)
        one.numbers[:, places], one.rows[places] = (base, factor, error, plain), rows[chosen]
        before = entry["squares"] + squares.cumsum() - squares
        entry["strays"] += np.count_nonzero(squares * places > STRAY**2 * before)
        entry["length"] += len(places)
        entry["squares"] += squares.sum()


def scaled_query(space: Space, query: Vector, scale: float) -> Vector:
    """Return a query as the index sees it."""
    wide = query.astype(np.float64)
    length = float(np.linalg.norm(wide)) or 1.0
    wide *= min(scale, LONGEST / length) if space.metric == "l2" else 1 / length
    return wide.astype(np.float32)


def centroid_costs(lists: Lists, numbers: Rows, query: Vector) -> Doubles:
    """Return a scaled query's cost at the centroid of each of the lists `numbers`."""
    return scaled_costs(lists.space, np.array([lists[at].centroid for at in numbers]), query)


def scaled_costs(space: Space, vectors: Matrix, query: Vector) -> Doubles:
    """Return the exact costs that estimates stand for."""
    wide = vectors.astype(np.float64)
    return np.asarray((-wide * query if space.metric == "dot" else (wide - query) ** 2).sum(axis=1))


def estimate(
    lists: Lists, number: int, query: Vector, projected: Vector, z: float
) -> tuple[Doubles, Doubles]:
    """Return the estimated cost of each row of a list, and how far its band reaches."""
    space, one, count = lists.space, lists[number], lists.entries["length"][number]
    centroid, length = one.centroid.astype(np.float64), float(np.linalg.norm(query))
    cost, along = scaled_costs(space, one.centroid[None], query)[0], 1.0
    slack = 2 * _ROUNDING * cost
    if space.metric == "dot":
        along = -cost / squared if (squared := centroid @ centroid) > _UNDERFLOW else 0.0
        slack = _ROUNDING * math.sqrt(squared) * length
    rest = np.linalg.norm(query - along * centroid) + _ROUNDING * length
    v = -along * one.projected.astype(np.float64)
    v[: space.dim] += projected
    widest, total = np.abs(v).reshape(-1, 4).sum(axis=1).max(), np.abs(v).sum()
    step = 2 * max(widest / 252, total / (65500 - len(v) / 2), 1e-300)
    levels = np.rint(2 * v / step).reshape(-1, 4)
    table = levels @ _BITS.T - np.minimum(levels, 0).sum(axis=1, keepdims=True)
    sums = fast_scan.scan(one.codes, table.astype(np.uint8))[:count]
    _, factor, error, plain = one.numbers[:, :count].astype(np.float64)
    products = factor * step * (sums - np.abs(levels).sum() / 2)
    return cost + along * plain - _times(space) * products, _times(space) * z * rest * error + slack


def search(
    space: Space,
    coded: CodedRows | None,
    table: RowTable,
    allowed: RowSet,
    exact: Rows,
    queries: Matrix,
    k: int,
    effort: Effort,
) -> Neighbours:
    """Return the k nearest among the `exact` rows and the `allowed` rows of the lists."""
    found_rows, found_costs, scanned, rescored = [], [], 0, 0
    for query in queries:
        rows, costs = exact, _exact_costs(table, exact, query, space.metric)
        if coded:
            scaled = scaled_query(space, query, coded.scale)
            candidates, lows, count = _scan(coded.lists, allowed, scaled, effort)
            scanned += count
            for start in range(0, len(candidates), step := max(k // 4, _RESCORED_AT_ONCE)):
                if lows[start] >= _scaled(_kth(costs, effort.k), space.metric, query, coded.scale):
                    break
                more = candidates[start : start + step]
                rows = np.concatenate([rows, more])
                costs = np.concatenate([costs, _exact_costs(table, more, query, space.metric)])
        order = np.lexsort((rows, costs))[:k]
        found_rows += rows[order].tolist()
        found_costs += costs[order].tolist()
        rescored += len(rows)
    return found_rows, found_costs, scanned, rescored


def _scan(
    lists: Lists, allowed: RowSet, query: Vector, effort: Effort
) -> tuple[Rows, Doubles, int]:
    """Return the rows of the nearest lists by the low ends of their bands, and those ends."""
    numbers = np.flatnonzero(lists.entries["length"])
    if not len(numbers):
        return NO_ROWS, np.empty(0), 0
    entries, projected = lists.entries[numbers], lists.space.project(query[None])[0]
    keys = centroid_costs(lists, numbers, query)
    per_radius = DOT_REACH if lists.space.metric == "dot" else L2_REACH * math.sqrt(keys.min())
    keys -= per_radius * np.sqrt(entries["squares"] / entries["length"])
    rows, lows, best, gaps, scanned = [NO_ROWS], [np.empty(0)], np.empty(0), list[float](), 0
    for at in keys.argsort():
        if len(gaps) >= LEAST_LISTS:
            mean, deviation = statistics.fmean(gaps), (1 + 2 / len(gaps)) * np.std(gaps, ddof=1)
            key = keys[at] - 2 * _ROUNDING * abs(keys[at])
            kth_safe = key + min(0, mean - effort.margin * deviation) >= _kth(best, effort.k)
            if kth_safe and key + mean - effort.first_margin * deviation >= best[0]:
                break
        estimates, bands = estimate(lists, numbers[at], query, projected, effort.z)
        places = np.flatnonzero(allowed.contains(lists.rows(numbers[at])))
        if entries["kind"][at] == ListKind.IDENTICAL:
            places = places[: effort.k]
        else:
            gaps.append(estimates.min() - keys[at])
            scanned += len(estimates)
        rows.append(lists.rows(numbers[at])[places])
        lows.append((estimates - bands)[places])
        best = np.sort(np.concatenate([best, estimates[places]]))[: effort.k]
    order = np.concatenate(lows).argsort()
    return np.concatenate(rows)[order], np.concatenate(lows)[order], scanned


def _times(space: Space) -> int:
    return 1 if space.metric == "dot" else 2


def _kth(values: Doubles, k: int) -> float:
    return float(np.partition(values, k - 1)[k - 1]) if len(values) >= k else math.inf


def _scaled(cost: float, metric: Metric, query: Vector, scale: float) -> float:
    if metric == "dot":
        return cost * scale / (float(np.linalg.norm(query.astype(np.float64))) or 1)
    return 2 + 2 * cost if metric == "cosine" else (cost * scale) ** 2


def _exact_costs(table: RowTable, rows: Rows, query: Vector, metric: Metric) -> Doubles:
    """Return the distance, or the negated similarity, of each row: lower is nearer."""
    out, wide = np.empty(len(rows)), query.astype(np.float64)
    for start in range(0, len(rows), step := max(1, _BLOCK_VALUES // table.width)):
        vectors = table.gather(rows[start : start + step]).astype(np.float64)
        costs = (
            np.linalg.norm(vectors - wide, axis=1) if metric == "l2" else -(vectors * wide).sum(1)
        )
        if metric == "cosine":
            lengths = np.sqrt(np.square(vectors).sum(axis=1) * np.square(wide).sum())
            costs = np.clip(costs / np.where(lengths > 0, lengths, 1), -1, 1)
        out[start : start + step] = costs
    return out
