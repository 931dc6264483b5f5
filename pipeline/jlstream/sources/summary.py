"""What a run did."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from jlstream.batch import Action, Batch, Rejected
from jlstream.formats.chunks import FileReading
from jlstream.sources.chunk import count_vectorless
from jlstream.text import counted, one_line, shorten

log = logging.getLogger("jlstream.stream.summary")

_MOST_CAUSES = 100
"""A cause may quote its record, so there could be as many causes as records."""
_LISTED_CAUSES = 10
_LISTED_NAMES = 6
_LOG_SECONDS = 10.0


@dataclass
class RunSummary:
    """Counts of the records that a run committed."""

    stored: int = 0
    deleted: int = 0
    vectorless: int = 0
    """Rows of a table that were passed over, to be stored when their vectors come."""
    rejected: int = 0
    causes: Counter[str] = field(default_factory=Counter)
    places: dict[str, str] = field(default_factory=dict)
    """Where each cause was first met."""
    dead_letters: str | None = None
    """The file or topic that the rejected records went to. None if they were not kept."""

    @property
    def records(self) -> int:
        """How many records were dealt with, in any way."""
        return self.stored + self.deleted + self.vectorless + self.rejected

    def add(self, batch: Batch) -> None:
        """Count a batch."""
        actions = batch.actions or ()
        deleted, vectorless = actions.count(Action.DELETE), count_vectorless(batch)
        self.deleted += deleted - vectorless
        self.vectorless += vectorless
        self.stored += len(batch) - deleted - actions.count(Action.TRUNCATE)
        self.rejected += len(batch.rejected)
        for record in batch.rejected:
            room = record.cause in self.causes or len(self.causes) < _MOST_CAUSES
            cause = record.cause if room else "other causes"
            self.causes[cause] += 1
            self.places.setdefault(cause, record.place)

    def describe_counts(self) -> str:
        """Such as "Stored 3 records, deleted 1, rejected 2."."""
        others = {"deleted": self.deleted, "rejected": self.rejected}
        rest = "".join(f", {verb} {count:,}" for verb, count in others.items() if count)
        if self.vectorless:
            rest += f", passed over {self.vectorless:,} without a vector"
        return f"Stored {counted(self.stored, 'record')}{rest}."

    def list_causes(self) -> list[str]:
        """Return a line for each of the commonest causes of rejection."""
        common = self.causes.most_common(_LISTED_CAUSES)
        lines = [
            f"{self.places[cause]}{f' and {count - 1:,} more' if count > 1 else ''}: {cause}"
            for cause, count in common
        ]
        rest = self.rejected - sum(count for _, count in common)
        return lines + ([f"{rest:,} more for other causes"] if rest else [])


def describe_readings(readings: Sequence[FileReading], input_dim: int | None) -> list[str]:
    """Return what was taken as each part: a line for all the files that were read alike."""
    alike: dict[str, list[FileReading]] = {}
    for reading in readings:
        if reading.rows:
            alike.setdefault(_describe_parts(reading, input_dim), []).append(reading)
    lines = []
    for parts, (first, *rest) in alike.items():
        rows = counted(first.rows + sum(reading.rows for reading in rest), "row")
        files = first.name + (f" and {counted(len(rest), 'other file')}" if rest else "")
        lines.append(one_line(f"Read {rows} of {files} as {parts}"))
    return lines


def _describe_parts(reading: FileReading, input_dim: int | None) -> str:
    if not reading.understood:
        return f"{reading.format}, and rejected each."
    ids = [_names(reading.id)] * bool(reading.id) + ["the row's number"] * reading.numbered
    vector = _names(reading.vector) or "the whole row"
    length = f" ({counted(input_dim, 'value')})" if input_dim else ""
    payload = _names([*dict.fromkeys([*reading.payload, *reading.folder_fields])])
    return (
        f"{reading.format}. Id: {', else '.join(ids) or 'none'}. Vector: {vector}{length}. "
        f"Payload: {payload or 'none'}."
    )


def _names(names: Sequence[str]) -> str:
    """Show both ends of many names, since a stray column is likeliest there."""
    shown, half = [f"'{shorten(name, 40)}'" for name in names], _LISTED_NAMES // 2
    return ", ".join(
        [*shown[:half], "...", *shown[-half:]] if len(shown) > _LISTED_NAMES else shown
    )


class RejectLogger:
    """Tells the log of rejected records, but no more than once in ten seconds."""

    def __init__(self) -> None:
        self._untold = 0
        self._due = 0.0

    def log(self, rejected: Sequence[Rejected]) -> None:
        """Log the first of these, with how many others there were since the last message."""
        self._untold += len(rejected)
        if rejected and time.monotonic() >= self._due:
            others = f" (and {self._untold - 1:,} more)" if self._untold > 1 else ""
            log.warning("Rejected %s: %s%s", rejected[0].place, rejected[0].cause, others)
            self._untold, self._due = 0, time.monotonic() + _LOG_SECONDS
