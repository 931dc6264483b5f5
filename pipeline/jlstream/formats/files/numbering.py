"""Integer ids for rows that have none.

A store has one counter, so its first such file gets 0 to n - 1 and the next goes on from n. Each
file remembers the runs of numbers that it drew, and gets the same ones when it is read again.
Where explicit integer ids are in the counter's way, it leaps far beyond them.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace

from jlstream.batch import Action, Id, Rejected
from jlstream.formats.raw_batch import RawBatch
from jlstream.formats.records.ids import typed

_LEAP = 10**15  # Numbers still end in the row's own, and JavaScript still reads them exactly.

log = logging.getLogger(__name__)


class RowNumberer:
    """Numbers the rows of one source. `counter` only rises, so no number is drawn twice."""

    def __init__(
        self,
        name: str,
        counter: int,
        runs: Sequence[Sequence[int]],
        taken: Callable[[range], bool] | None,
    ) -> None:
        self.counter = counter
        self.runs = [(first, count) for first, count in runs]
        """The first id and the length of each run, in row order."""
        self._name = name
        self._taken = taken
        self._earlier = range(counter if counter < _LEAP else 0)

    def fill(self, raw: RawBatch, first_row: int) -> None:
        """Set the missing ids of a raw batch. A rejected row keeps its number, as its key."""
        origins = raw.origins or range(len(raw.ids))
        missing = raw.ids.count(None)
        if missing < len(raw.ids):
            self._avoid(raw)
        if missing <= len(raw.faults) and not any(
            name is None and origin not in raw.faults
            for name, origin in zip(raw.ids, origins, strict=True)
        ):
            return
        numbers = self._numbers(first_row, first_row + len(raw.ids))
        reject = raw.reject

        def reject_with_key(origin: int, cause: str) -> Rejected:
            key = str(numbers[bisect_left(origins, origin)]).encode()
            return replace(reject(origin, cause), key=key)

        raw.reject = reject_with_key
        if missing == len(numbers):
            raw.ids = list(numbers)
        else:
            pairs = zip(raw.ids, numbers, strict=True)
            raw.ids = [number if name is None else name for name, number in pairs]

    def _avoid(self, raw: RawBatch) -> None:
        integers = _integers(raw.ids)
        while any(self.counter <= number < self.counter + _LEAP // 10 for number in integers):
            self._leap()
        if self._earlier and Action.DELETE not in (raw.actions or ()):
            clash = next((number for number in integers if number in self._earlier), None)
            if clash is not None:
                log.warning(
                    "%s: ids such as %d replace rows that were numbered for want of an id",
                    self._name,
                    clash,
                )
                self._earlier = range(0)

    def _leap(self) -> None:
        self.counter = (self.counter // _LEAP + 1) * _LEAP

    def _numbers(self, start: int, stop: int) -> list[int]:
        if (short := stop - sum(count for _, count in self.runs)) > 0:
            self._draw(short)
        numbers: list[int] = []
        for first, count in self.runs:
            numbers += range(first, first + count)[max(start, 0) : max(stop, 0)]
            start, stop = start - count, stop - count
        return numbers

    def _draw(self, count: int) -> None:
        while self._taken and self._taken(range(self.counter, self.counter + count)):
            self._leap()
        if self.runs and sum(self.runs[-1]) == self.counter:
            self.runs[-1] = (self.runs[-1][0], self.runs[-1][1] + count)
        else:
            self.runs.append((self.counter, count))
            if self.counter:
                log.info("%s: rows without an id are numbered from %d", self._name, self.counter)
        self.counter += count


def _integers(ids: Sequence[Id | None]) -> list[int]:
    named = (typed(name) if isinstance(name, str) and name.isdigit() else name for name in ids)
    return [name for name in named if isinstance(name, int)]
