"""Bounded samples of the stream's original vectors."""

import heapq
import math
import sys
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


class Stride:
    """Picks one record at a random place in every `length`, whatever the batches' sizes."""

    def __init__(self, length: int, random: np.random.Generator) -> None:
        self._length = length
        self._random = random
        self._ahead: Rows = np.empty(0, np.int64)
        self._planned = 0
        self._seen = 0

    def pick(self, count: int) -> Rows:
        """Return the places picked among the next `count` records."""
        start, self._seen = self._seen, self._seen + count
        if self._planned < self._seen:
            starts = self._planned + self._length * np.arange(count // self._length + 1024)
            places = starts + self._random.integers(self._length, size=len(starts))
            self._ahead = np.concatenate([self._ahead, places])
            self._planned += self._length * len(starts)
        due = self._ahead.searchsorted(self._seen)
        picked, self._ahead = self._ahead[:due], self._ahead[due:]
        return picked - start


class Slots:
    """Room for a fixed number of vectors, each under its row number."""

    def __init__(self, capacity: int, input_dim: int) -> None:
        self.capacity = capacity
        self.rows: Rows = np.full(capacity, EMPTY, np.int64)
        self.vectors: Matrix = np.empty((capacity, input_dim), np.float32)

    def __len__(self) -> int:
        return int(np.count_nonzero(self.rows != EMPTY))

    def forget(self, ascending: Rows) -> None:
        """Drop these rows."""
        self.rows[among(self.rows, ascending)] = EMPTY

    def contents(self) -> tuple[Rows, Matrix]:
        """Return a copy of the rows and vectors held."""
        held = self.rows != EMPTY
        return self.rows[held], self.vectors[held]


class Window(Slots):
    """An even sample of the last `span` records."""

    def __init__(
        self, capacity: int, input_dim: int, span: int, random: np.random.Generator
    ) -> None:
        super().__init__(capacity, input_dim)
        self._stride = Stride(span // capacity, random)
        self._next = 0

    def observe(self, rows: Rows, vectors: Matrix) -> None:
        """Sample a batch, in place of the oldest vectors held."""
        picked = self._stride.pick(len(rows))[-self.capacity :]
        if len(picked):
            slots = np.arange(self._next, self._next + len(picked)) % self.capacity
            self.rows[slots] = rows[picked]
            self.vectors[slots] = vectors[picked]
            self._next += len(picked)


class Reservoir(Slots):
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
        place = -1
        while (place := place + 1 + self._losers()) < len(rows):
            if (slot := self._admit(self.rate * (1 - self._uniform()))) is not None:
                places[slot] = place
        if places:
            slots, picked = np.array([list(places), list(places.values())])
            self.rows[slots] = rows[picked]
            self.vectors[slots] = vectors[picked]

    def _losers(self) -> int:
        """Return how many rows pass before one draws a ticket below the rate."""
        if self.rate == 1:
            return 0
        return int(min(math.log(1 - self._uniform()) / math.log1p(-self.rate), sys.maxsize))

    def _admit(self, ticket: float) -> int | None:
        """Return a winner's slot. With none free, the highest ticket leaves and sets the rate."""
        if self._free:
            slot = self._free.pop()
            heapq.heappush(self._held, (-ticket, slot))
            return slot
        highest, slot = -self._held[0][0], self._held[0][1]
        self.rate = max(ticket, highest)
        if ticket >= highest:
            return None
        heapq.heapreplace(self._held, (-ticket, slot))
        return slot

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
