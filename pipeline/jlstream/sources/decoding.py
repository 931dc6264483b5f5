"""Fetched records to chunks, cut where the map they went through changes and round reject runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jlstream.batch import Batch, LogPlace, Rejected
from jlstream.errors import InputError
from jlstream.formats import DecodeOptions, MessageDecoder, VectorConstraints
from jlstream.kafka.cursors import FetchResult
from jlstream.kafka.interface import KafkaRecord, Partition
from jlstream.kafka.positions import to_stored
from jlstream.sources.chunk import SourceChunk, empty_batch

FINGERPRINT = "jlstream.fingerprint"
"""The header in which a relay names the map that a record went through."""

_MOST_RECORDS = 4096


@dataclass(frozen=True)
class DecodeTarget:
    """What the records are for. Without `fingerprint`, the store has not been made yet."""

    expected: VectorConstraints
    fingerprint: str | None = None
    dim: int | None = None
    keep_originals: bool = True
    empty: bool = True
    relay: bool = False
    """A relay takes any vector as it comes, be it projected already."""


class DecodedRecords(NamedTuple):
    """Consecutive records and their batch. `origins` has the record of each row of the batch."""

    records: Sequence[KafkaRecord]
    batch: Batch
    origins: Sequence[int] = ()


def fingerprint_of(record: KafkaRecord) -> str | None:
    """Return the map that a record says it went through."""
    for name, value in record.headers or ():
        if name == FINGERPRINT:
            return (value or b"")[:80].decode(errors="replace")
    return None


class RecordDecoder:
    """Decodes the records of one source, on one thread.

    A run of rejects gets a piece of its own if it could go on in another fetch or is `long_run`
    long, so that the good records before it can be committed without it.
    """

    def __init__(self, options: DecodeOptions, destination: DecodeTarget, long_run: int) -> None:
        self._destination = destination
        self._long_run = long_run
        self._anything_fitted = not destination.empty
        self._raw = MessageDecoder(options, destination.expected)
        self._projected = MessageDecoder(
            options, replace(destination.expected, input_dim=destination.dim)
        )

    @property
    def input_dim(self) -> int | None:
        """The length of the vectors, once it is known."""
        return self._raw.input_dim

    @property
    def limit(self) -> int:
        """The most records to decode at once."""
        return min(self._raw.batch_limit, _MOST_RECORDS)

    def pass_over(self, truncate: LogPlace | None) -> None:
        """From now on, give no records for this truncate or the events that it undid."""
        self._raw.pass_over(truncate)

    def pieces(self, records: Sequence[KafkaRecord]) -> list[DecodedRecords]:
        """Decode records. After RegistryUnavailableError, call again."""
        if self._destination.relay or not any(map(attrgetter("headers"), records)):
            return list(self._cut(records, None))
        groups = groupby(records, fingerprint_of)
        return [piece for name, group in groups for piece in self._cut(list(group), name)]

    def _cut(
        self, records: Sequence[KafkaRecord], fingerprint: str | None
    ) -> Iterator[DecodedRecords]:
        whole = self._decode(records, fingerprint)
        cuts = self._cuts(whole) if len(whole.batch) and whole.batch.rejected else []
        if not cuts:
            yield whole
            return
        for start, end in zip([0, *cuts], [*cuts, len(records)], strict=True):
            yield self._decode(records[start:end], fingerprint)

    def _cuts(self, whole: DecodedRecords) -> list[int]:
        count = len(whole.records)
        good = np.unique(whole.origins)
        starts, ends = np.append(0, good + 1), np.append(good, count)
        apart = (starts < ends) & (
            (ends - starts >= self._long_run) | (starts == 0) | (ends == count)
        )
        return sorted({*starts[apart].tolist(), *ends[apart].tolist()} - {0, count})

    def _decode(self, records: Sequence[KafkaRecord], fingerprint: str | None) -> DecodedRecords:
        if not records:
            return DecodedRecords(records, empty_batch())
        if fingerprint is None:
            batch, origins = self._raw.trace(records)
        elif cause := self._refusal(fingerprint):
            if not self._anything_fitted:  # Then the config is wrong, not a stray record.
                raise InputError(f"{_place(records[0])}: {cause}.")
            return DecodedRecords(
                records, empty_batch(rejected=[reject(r, cause) for r in records])
            )
        else:
            batch, origins = self._projected.trace(records)
            batch = replace(batch, projected=True)
        self._anything_fitted |= len(batch) > 0
        return DecodedRecords(records, batch, origins)

    def _refusal(self, fingerprint: str) -> str | None:
        store = self._destination
        if store.fingerprint is None or store.keep_originals:
            return (
                f"the record was projected by a relay (map fingerprint {fingerprint}); "
                "it needs a new store with the relay's `projection:` and `keep_originals: false`"
            )
        if fingerprint != store.fingerprint:
            return (
                f"the record went through another map (fingerprint {fingerprint}) than this "
                f"store's ({store.fingerprint}); use a new store with the relay's `projection:`"
            )
        return None


def reject(record: KafkaRecord, cause: str) -> Rejected:
    """Return the dead letter of a record."""
    origin = record.topic, record.partition, record.offset
    return Rejected(_place(record), cause, record.value, record.key, record.headers, origin)


def _place(record: KafkaRecord) -> str:
    return f"{record.topic}[{record.partition}]@{record.offset}"


def to_chunks(fetched: FetchResult, pieces: Sequence[DecodedRecords]) -> Iterator[SourceChunk]:
    """Yield a chunk for each piece of a fetch, with the positions just after it."""
    for number, (records, batch, origins) in enumerate(pieces, 1):
        positions, status = fetched.positions, fetched.status
        if number < len(pieces):
            last = {Partition(record.topic, record.partition): record for record in records}
            positions = {
                p: positions[p].moved(r.offset + 1, r.leader_epoch) for p, r in last.items()
            }
            status = replace(status, caught_up=False)
        stamps = np.array([records[origin].timestamp for origin in origins], np.float64)
        yield SourceChunk(
            replace(batch, positions=to_stored(positions)),
            status,
            stamps[stamps >= 0] / 1000,
            fetched.gaps if number == 1 else (),
        )
