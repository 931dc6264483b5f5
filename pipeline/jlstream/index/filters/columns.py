"""One payload key over many rows, as arrays that a condition scans in microseconds."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Rows

Term = str | bool | int
"""What is stored by code: strings, booleans, and the rare integers beyond int64."""

_COMPOSITE = ()
"""The one term for every object, and every array within an array. Only `except` passes it."""

_INT64 = range(-(1 << 63), 1 << 63)
_LAYER_FILL = 1 / 16  # So a layer takes at most 16 times the memory of its values.
_FEW = 16  # Up to this many values, a comparison for each beats a table.


@dataclass(frozen=True)
class Interval:
    """Inclusive bounds, rounded inwards for each type of number so that no comparison is lossy."""

    integers: tuple[float, float]
    """Python integers, or infinite."""
    floats: tuple[float, float]

    @classmethod
    def of(
        cls, gt: float | None, gte: float | None, lt: float | None, lte: float | None
    ) -> "Interval":
        """Return the interval within the given bounds, which are finite."""
        lows = _least(gt, strict=True), _least(gte, strict=False)
        highs = _least(lt and -lt, strict=True), _least(lte and -lte, strict=False)
        integers, floats = (
            (max(low[side] for low in lows), -max(high[side] for high in highs)) for side in (0, 1)
        )
        return cls(integers, floats)


def _least(bound: float | None, *, strict: bool) -> tuple[float, float]:
    """Return the least integer and the least float that a lower bound admits."""
    if bound is None:
        return -math.inf, -math.inf
    nearest = float(bound)
    if nearest < bound or (strict and nearest == bound):
        nearest = math.nextafter(nearest, math.inf)
    return math.floor(bound) + 1 if strict else math.ceil(bound), nearest


@dataclass(frozen=True)
class _Values:
    """The values of one type. Layer i holds each row's i-th value, while enough rows have one.

    A layer is scanned without a gather. What would leave a layer mostly empty goes to the rest.
    """

    count: int
    layers: Sequence[tuple[NDArray[Any], Mask | None]]
    """Values by row, and which rows have one; None when all do."""
    rest_rows: Rows
    rest: NDArray[Any]

    @classmethod
    def of(cls, count: int, rows: Rows, values: NDArray[Any]) -> "_Values":
        layers: list[tuple[NDArray[Any], Mask | None]] = []
        values = _narrowed(values)
        if (rows[1:] < rows[:-1]).any():
            order = np.argsort(rows, kind="stable")
            rows, values = rows[order], values[order]
        while len(rows):
            first = np.ones(len(rows), np.bool_)
            np.not_equal(rows[1:], rows[:-1], out=first[1:])
            filled = rows[first]
            if len(filled) < max(count * _LAYER_FILL, len(layers) * _FEW):
                break
            layer, present = np.zeros(count, values.dtype), np.zeros(count, np.bool_)
            layer[filled], present[filled] = values[first], True
            layers.append((layer, None if len(filled) == count else present))
            rows, values = rows[~first], values[~first]
        return cls(count, layers, rows, values)

    @classmethod
    def concat(
        cls, parts: Sequence["_Values"], recodings: Sequence[Rows] | None = None
    ) -> "_Values":
        all_rows, all_values, start = [], [], 0
        for number, part in enumerate(parts):
            for rows, values in part.pieces():
                all_rows.append(rows + start)
                all_values.append(values if recodings is None else recodings[number][values])
            start += part.count
        return cls.of(start, np.concatenate(all_rows), np.concatenate(all_values))

    def pieces(self) -> list[tuple[Rows, NDArray[Any]]]:
        """Return all the values in a few arrays, each after their rows."""
        pieces = [
            (np.arange(self.count), layer)
            if present is None
            else (np.flatnonzero(present), layer[present])
            for layer, present in self.layers
        ]
        return [*pieces, (self.rest_rows, self.rest)]

    def passing(self, test: Callable[[NDArray[Any]], Mask]) -> Iterator[Mask]:
        """Yield new masks, which between them hold each row with a value that passes `test`."""
        for layer, present in self.layers:
            passed = test(layer)
            if present is not None:
                passed &= present
            yield passed
        if len(self.rest):
            passed = np.zeros(self.count, np.bool_)
            passed[self.rest_rows[test(self.rest)]] = True
            yield passed


def _union(count: int, *groups: Iterator[Mask]) -> Mask:
    """Join masks of `count` rows in the first one's memory: most keys give just one."""
    masks = chain(*groups)
    found = next(masks, None)
    if found is None:
        return np.zeros(count, np.bool_)
    for mask in masks:
        found |= mask
    return found


def _narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Return integers in the smallest signed type that holds them: fewer bytes scan faster."""
    if values.dtype.kind != "i":
        return values
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    return values.astype(np.min_scalar_type(min(low, -high - 1)), copy=False)


def _among(wanted: Sequence[int], values: NDArray[Any]) -> Mask:
    if len(wanted) > _FEW:
        if values.itemsize > 2:
            return np.isin(values, np.array(wanted, np.int64))
        half = 1 << (8 * values.itemsize - 1)
        table = np.zeros(2 * half, np.bool_)
        table[[value for value in wanted if -half <= value < half]] = True
        return table.take(values.view(f"u{values.itemsize}"))
    found: Mask = values == wanted[0]
    for value in wanted[1:]:
        found |= values == value
    return found


def _outside(unwanted: Sequence[int], values: NDArray[Any]) -> Mask:
    return ~_among(unwanted, values) if unwanted else np.ones(len(values), np.bool_)


def _between(bounds: tuple[float, float], values: NDArray[Any]) -> Mask:
    low, high = bounds
    if low == -math.inf:
        return np.ones(len(values), np.bool_) if high == math.inf else values <= high
    found: Mask = values >= low
    if high != math.inf:
        found &= values <= high
    return found


@dataclass(frozen=True)
class Column:
    """What one key holds in each of `count` payloads. A row may hold any number of values."""

    count: int
    _vocabulary: dict[Term | tuple[()], int]
    _codes: _Values
    _integers: _Values
    _floats: _Values

    @classmethod
    def of(cls, count: int, values: Iterable[tuple[int, Any]]) -> "Column":
        """Store (row, value) pairs, whose values are as JSON decodes them. A null is left out."""
        vocabulary: dict[Term | tuple[()], int] = {}
        codes: list[tuple[int, Any]] = []
        integers: list[tuple[int, Any]] = []
        floats: list[tuple[int, Any]] = []
        for pair in values:
            row, value = pair
            kind = type(value)
            if kind is float:
                floats.append(pair)
            elif kind is int and value in _INT64:
                integers.append(pair)
            elif kind in (str, bool, int):
                codes.append((row, vocabulary.setdefault(value, len(vocabulary))))
                if kind is int:
                    floats.append(pair)
            elif value is not None:
                codes.append((row, vocabulary.setdefault(_COMPOSITE, len(vocabulary))))

        def arrays(pairs: list[tuple[int, Any]], dtype: type) -> _Values:
            rows = np.array([row for row, _ in pairs], np.int64)
            return _Values.of(count, rows, np.array([value for _, value in pairs], dtype))

        return cls(
            count,
            vocabulary,
            arrays(codes, np.int64),
            arrays(integers, np.int64),
            arrays(floats, np.float64),
        )

    @classmethod
    def concat(cls, columns: Sequence["Column"]) -> "Column":
        """Return the rows of `columns`, one after another."""
        vocabulary = dict(columns[0]._vocabulary)
        recodings = [np.arange(len(vocabulary))]
        for column in columns[1:]:
            codes = [vocabulary.setdefault(term, len(vocabulary)) for term in column._vocabulary]
            recodings.append(np.array(codes, np.int64))
        return cls(
            sum(column.count for column in columns),
            vocabulary,
            _Values.concat([column._codes for column in columns], recodings),
            _Values.concat([column._integers for column in columns]),
            _Values.concat([column._floats for column in columns]),
        )

    def among(self, terms: Collection[Term], integers: Sequence[int]) -> Mask:
        """Return the rows holding one of the values, as `split_values` gives them."""
        groups = []
        if codes := [self._vocabulary[term] for term in terms if term in self._vocabulary]:
            groups.append(self._codes.passing(partial(_among, codes)))
        if integers:
            groups.append(self._integers.passing(partial(_among, integers)))
        return _union(self.count, *groups)

    def outside(self, terms: Collection[Term], integers: Sequence[int]) -> Mask:
        """Return the rows holding any other value."""
        codes = [self._vocabulary[term] for term in terms if term in self._vocabulary]
        return _union(
            self.count,
            self._codes.passing(partial(_outside, codes)),
            self._integers.passing(partial(_outside, integers)),
            self._floats.passing(partial(_outside, ())),
        )

    def numbers(self, interval: Interval) -> Iterator[tuple[Rows, NDArray[Any]]]:
        """Yield the numbers in `interval` in a few arrays, each after their rows."""
        for held, bounds in (self._integers, interval.integers), (self._floats, interval.floats):
            for rows, values in held.pieces():
                inside = _between(bounds, values)
                yield rows[inside], values[inside]

    def within(self, interval: Interval) -> Mask:
        """Return the rows holding a number in `interval`."""
        integers = self._integers.passing(partial(_between, interval.integers))
        floats = self._floats.passing(partial(_between, interval.floats))
        return _union(self.count, integers, floats)


def split_values(values: Sequence[Term]) -> tuple[frozenset[Term], tuple[int, ...]]:
    """Part values to match into terms and integers, so that 1 is never taken for true."""
    terms = frozenset(value for value in values if type(value) is not int or value not in _INT64)
    return terms, tuple({value for value in values if type(value) is int and value in _INT64})
