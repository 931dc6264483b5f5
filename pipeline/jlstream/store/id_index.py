"""From ids to rows, in 17 bytes a point.

An SQLite index on random ids dirties a page for each write. This one lives in memory, as a few
sorted runs of hashes, and is rebuilt at opening. Hashes may collide, so the caller checks each
row that it finds against the stored id.
"""

from array import array
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Rows
from jlstream.batch import Id
from jlstream.store.disk import DamageError

Hashes = NDArray[np.int64]

_MIN_RUN = 4096  # A choice: runs stay few, and a small write merges only this many.
_OWN_HASH_DIGITS = 18  # Such numbers are their own hashes, so rising ids sort and merge quickly.
_NONE = np.empty(0, np.int64)


def hash_ids(ids: Sequence[Id]) -> Hashes:
    """Return hashes that hold within this process, and are equal for 7 and "7"."""
    with suppress(TypeError, OverflowError):
        numbers = np.frombuffer(array("Q", cast(Sequence[int], ids)), np.uint64)
        if numbers.max(initial=0) < 10**_OWN_HASH_DIGITS:
            return numbers.view(np.int64)
    names = list(map(str, ids))
    hashed = _hash if any(map(str.isdecimal, names)) else hash
    return np.fromiter(map(hashed, names), np.int64, len(names))


def _hash(name: str) -> int:
    own = name.isdecimal() and len(name) <= _OWN_HASH_DIGITS and name.isascii()
    return int(name) if own else hash(name)


@dataclass(frozen=True)
class _Run:
    hashes: Hashes
    rows: Rows
    live: Mask

    def matches(self, wanted: Hashes) -> Rows:
        """Return the live places that hold one of the sorted hashes `wanted`."""
        places = self.hashes.searchsorted(wanted)
        found = [places[:0]]
        while len(places):
            equal = (self.hashes.take(places, mode="clip") == wanted) & (places < len(self.hashes))
            found.append(places[equal])
            places, wanted = found[-1] + 1, wanted[equal]
        places = np.concatenate(found)
        return places[self.live[places]]


def _merged(older: _Run, newer: _Run) -> _Run:
    hashes = np.concatenate([older.hashes[older.live], newer.hashes[newer.live]])
    rows = np.concatenate([older.rows[older.live], newer.rows[newer.live]])
    order = hashes.argsort(kind="stable")  # Timsort, which merges two runs in linear time.
    return _Run(hashes[order], rows[order], np.ones(len(rows), bool))


@dataclass(frozen=True)
class IdIndex:
    """Immutable, so that searches need no lock."""

    runs: tuple[_Run, ...] = ()

    def candidates(self, hashes: Hashes) -> Rows:
        """Return the live rows whose ids have one of `hashes`."""
        wanted = np.sort(hashes)
        return np.concatenate([_NONE, *(run.rows[run.matches(wanted)] for run in self.runs)])

    def added(self, hashes: Hashes, rows: Rows) -> "IdIndex":
        """Return the index with `rows` in it."""
        if not len(rows):
            return self
        order = hashes.argsort()
        runs, run = list(self.runs), _Run(hashes[order], rows[order], np.ones(len(rows), bool))
        while runs and np.count_nonzero(runs[-1].live) <= max(2 * len(run.rows), _MIN_RUN):
            run = _merged(runs.pop(), run)
        return IdIndex((*runs, run))

    def holds_between(self, start: int, stop: int) -> bool:
        """Return whether any row from `start` up to `stop` is live. It reads every run."""
        return any((run.live & (run.rows >= start) & (run.rows < stop)).any() for run in self.runs)

    def rows(self) -> Rows:
        """Return every live row, ascending."""
        return np.sort(np.concatenate([_NONE, *(run.rows[run.live] for run in self.runs)]))

    def removed(self, hashes: Hashes, rows: Rows) -> "IdIndex":
        """Return the index without `rows`, whose ids have `hashes`."""
        wanted, runs, left = np.sort(hashes), [], len(rows)
        wanted = wanted[np.diff(wanted, prepend=wanted[:1] - 1) != 0]
        for run in self.runs:
            places = run.matches(wanted)
            if len(places):
                live = run.live.copy()
                places = places[np.isin(run.rows[places], rows)]
                live[places], left = False, left - len(places)
                run = replace(run, live=live)
            if run.live.any():
                runs.append(run)
        if left:
            raise DamageError("an id is not the one that was written")
        return IdIndex(tuple(runs))
