"""Bounded samples of the stream's original vectors."""

import numpy as np

from jlstream.arrays import Doubles, Mask, Matrix, Rows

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
        self._tickets: Doubles = np.zeros(capacity)
        self._random = random

    def observe(self, rows: Rows, vectors: Matrix) -> None:
        """Sample a batch."""
        tickets = self._random.random(len(rows))
        picked = np.flatnonzero(tickets < self.rate)
        if not len(picked):
            return
        rivals = np.concatenate([self._tickets[self.rows != EMPTY], tickets[picked]])
        if len(rivals) > self.capacity:
            self.rate = float(np.partition(rivals, self.capacity)[self.capacity])
            self.rows[self._tickets >= self.rate] = EMPTY
            picked = picked[tickets[picked] < self.rate]
        slots = np.flatnonzero(self.rows == EMPTY)[: len(picked)]
        self.rows[slots] = rows[picked]
        self.vectors[slots] = vectors[picked]
        self._tickets[slots] = tickets[picked]

    def forget(self, ascending: Rows) -> None:
        """Drop these rows. With no pair left, start again from the records to come."""
        super().forget(ascending)
        if len(self) < 2:
            self.rate = 1.0

    def is_thin(self, live: int) -> bool:
        """Say whether a fresh draw from `live` rows would be clearly better."""
        missed_some = len(self) < self.rate * live - 4 * np.sqrt(self.rate * (1 - self.rate) * live)
        return bool(missed_some or 2 * len(self) < min(self.capacity, live))

    def replace(self, rows: Rows, vectors: Matrix, rate: float) -> None:
        """Hold these instead: a uniform draw that took the share `rate` of the live rows."""
        self.rows[:] = EMPTY
        self.rate = 1.0
        self.observe(rows, vectors)
        self._tickets *= rate
        self.rate *= rate
