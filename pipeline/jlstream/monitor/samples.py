"""Bounded samples of the stream's original vectors.

A batch gives a sample only a few rows, and the writer waits meanwhile. So `observe` works on plain
integers and bytes: a NumPy call costs more than those rows, and may give the GIL away.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterable
from random import Random

import numpy as np

from jlstream.arrays import Mask, Matrix, Rows

EMPTY = -1


def room(vectors: int, size: int, input_dim: int) -> int:
    """Return how many of `vectors` fit in `size` bytes, but at least a pair."""
    return max(2, min(vectors, size // (4 * input_dim)))


def among(rows: Rows, ascending: Rows) -> Mask:
    """Return which of `rows` occur in `ascending`."""
    if not len(ascending):
        return np.zeros(rows.shape, np.bool_)
    found: Mask = ascending.take(np.searchsorted(ascending, rows), mode="clip") == rows
    return found


def without(pairs: Rows, ascending: Rows) -> Mask:
    """Return which pairs of rows have neither end in `ascending`."""
    return ~(among(pairs[:, 0], ascending) | among(pairs[:, 1], ascending))


def renumber(rows: Rows, old: Rows, new: Rows) -> None:
    """In `rows`, replace each number found in the ascending `old` by its partner in `new`."""
    moved = among(rows, old)
    rows[moved] = new[np.searchsorted(old, rows[moved])]


class StrideSampler:
    """Picks one record at a random place in every `length`, whatever the batches' sizes."""

    def __init__(self, length: int, random: np.random.Generator) -> None:
        self._length = length
        self._random = random
        self._ahead: list[int] = []
        self._planned = 0
        self._seen = 0

    def pick(self, count: int) -> list[int]:
        """Return the places picked among the next `count` records."""
        start, self._seen = self._seen, self._seen + count
        if self._planned < self._seen:
            starts = self._planned + self._length * np.arange(count // self._length + 1024)
            places = starts + self._random.integers(self._length, size=len(starts))
            self._ahead.extend(places.tolist())
            self._planned += self._length * len(starts)
        due = bisect_left(self._ahead, self._seen)
        picked = [place - start for place in self._ahead[:due]]
        del self._ahead[:due]
        return picked


class SampleSlots:
    """Room for a fixed number of vectors, each under its row number."""

    def __init__(self, capacity: int, input_dim: int) -> None:
        self.capacity = capacity
        self.rows: Rows = np.full(capacity, EMPTY, np.int64)
        self.vectors: Matrix = np.empty((capacity, input_dim), np.float32)
        self._bytes = self.vectors.data.cast("B")

    def _fill(self, places: Iterable[tuple[int, int]], rows: Rows, vectors: Matrix) -> None:
        """Copy from a batch. Each of `places` is a slot, and the place of its record."""
        size = self.vectors.strides[0]
        for slot, place in places:
            self.rows[slot] = rows[place]
            self._bytes[slot * size : (slot + 1) * size] = vectors[place].tobytes()

    def __len__(self) -> int:
        return int(np.count_nonzero(self.rows != EMPTY))

    def forget(self, ascending: Rows) -> None:
        """Drop these rows."""
        self.rows[among(self.rows, ascending)] = EMPTY

    def contents(self) -> tuple[Rows, Matrix]:
        """Return a copy of the rows and vectors held."""
        held = self.rows != EMPTY
        return self.rows[held], self.vectors[held]


class WindowSample(SampleSlots):
    """An even sample of the last `span` records."""

    def __init__(
        self, capacity: int, input_dim: int, span: int, random: np.random.Generator
    ) -> None:
        super().__init__(capacity, input_dim)
        self._stride = StrideSampler(span // capacity, random)
        self._next = 0

    def observe(self, rows: Rows, vectors: Matrix) -> None:
        """Sample a batch, in place of the oldest vectors held."""
        picked = self._stride.pick(len(rows))[-self.capacity :]
        slots = [turn % self.capacity for turn in range(self._next, self._next + len(picked))]
        self._fill(zip(slots, picked, strict=True), rows, vectors)
        self._next += len(picked)


class ReservoirSample(SampleSlots):
    """A uniform sample of all live rows.

    Each row draws a ticket from [0, 1), and the sample is the live rows whose ticket is below
    `rate`. The rate falls to keep it within capacity. Deletes thin it, but leave it uniform.
    """

    def __init__(self, capacity: int, input_dim: int, random: np.random.Generator) -> None:
        super().__init__(capacity, input_dim)
        self.rate = 1.0
        self._held: list[tuple[float, int]] = []  # A heap of (-ticket, slot).
        self._free = list(range(capacity))[::-1]
        self._uniform = Random(int(random.integers(1 << 63))).random

    def observe(self, rows: Rows, vectors: Matrix) -> None:
        """Sample a batch. It leaps from winner to winner, so the other rows cost nothing."""
        places: dict[int, int] = {}
        held, free, uniform, rate = self._held, self._free, self._uniform, self.rate
        place, count = -1, len(rows)
        while True:
            losers = math.log(1 - uniform()) / math.log1p(-rate) if rate < 1 else 0
            if losers >= count - place - 1:
                break
            place += int(losers) + 1
            ticket = rate * (1 - uniform())
            if free:
                slot = free.pop()
                heapq.heappush(held, (-ticket, slot))
            elif ticket < -held[0][0]:  # The highest ticket leaves, and sets the rate.
                rate, slot = -held[0][0], held[0][1]
                heapq.heapreplace(held, (-ticket, slot))
            else:
                rate = ticket
                continue
            places[slot] = place
        self.rate = rate
        self._fill(places.items(), rows, vectors)

    def forget(self, ascending: Rows) -> None:
        """Drop these rows. With no pair left, start again from the records to come."""
        if freed := set(np.flatnonzero(among(self.rows, ascending)).tolist()):
            self.rows[list(freed)] = EMPTY
            self._free += freed
            self._held = [entry for entry in self._held if entry[1] not in freed]
            heapq.heapify(self._held)
        if len(self._held) < 2:
            self.rate = 1.0

    def is_thin(self, live: int) -> bool:
        """Say whether a fresh draw from `live` rows would be clearly better."""
        missed_some = len(self) < self.rate * live - 4 * np.sqrt(self.rate * (1 - self.rate) * live)
        return bool(missed_some or 2 * len(self) < min(self.capacity, live))

    def replace(self, rows: Rows, vectors: Matrix, rate: float) -> None:
        """Hold these instead: a uniform draw that took the share `rate` of the live rows."""
        self.rows[:] = EMPTY
        self._held, self._free, self.rate = [], list(range(self.capacity))[::-1], 1.0
        self.observe(rows, vectors)
        self._held = [(negated * rate, slot) for negated, slot in self._held]
        self.rate *= rate
