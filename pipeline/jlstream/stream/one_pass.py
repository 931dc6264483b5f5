"""Read what a source holds now, storing and committing nothing."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace

from jlstream.batch import Batch
from jlstream.formats import Expected, MessageDecoder
from jlstream.stream.chunk import concatenate, no_records
from jlstream.stream.client import Record, UnreachableError
from jlstream.stream.decode import fingerprint_of
from jlstream.stream.file_source import FileSource
from jlstream.stream.options import FileSourceOptions, KafkaOptions, SourceOptions
from jlstream.stream.positions import Position
from jlstream.stream.reader import Fetched, TopicReader


def read_to_end(
    options: KafkaOptions, positions: Mapping[int, Position] | None = None, limit: int = 4096
) -> Iterator[Fetched]:
    """Yield what the topic holds now, from `positions` or its start. Nothing is committed.

    This is for one-off commands, so it raises if Kafka is down.
    """
    with closing(TopicReader(options, lambda _: positions or {}, quiet=True)) as reader:
        left: dict[int, int] | None = None
        while left != {}:
            fetched = reader.read(limit, linger=0.05)
            if fetched.standing.problem:
                raise UnreachableError(f"{fetched.standing.problem}.")
            if reader.survey is None:
                continue
            left = dict(reader.survey.ends) if left is None else left
            fetched.records = [r for r in fetched.records if r.offset < left.get(r.partition, 0)]
            fetched.positions = {
                n: at._replace(offset=min(at.offset, left[n]))
                for n, at in fetched.positions.items()
                if n in left
            }
            done = {n for n, at in fetched.positions.items() if at.offset == left[n]}
            left = {n: end for n, end in left.items() if n not in done}
            yield fetched


def messages(options: KafkaOptions) -> Iterator[list[Record]]:
    """Yield, in lists, the committed records that a topic holds now."""
    return (fetched.records for fetched in read_to_end(options) if fetched.records)


def peek(options: SourceOptions, expected: Expected, limit: int) -> Batch:
    """Return about the first `limit` records of a source, decoded; a file may give more.

    Records from a relay come back with `projected` set, whatever their length.
    """
    if isinstance(options, FileSourceOptions):
        return _peek_files(options, expected, limit)
    records: list[Record] = []
    for fetched in read_to_end(options, limit=limit):
        records += fetched.records
        if len(records) >= limit:
            break
    projected = bool(records) and fingerprint_of(records[0]) is not None
    decoder = MessageDecoder(options, replace(expected, input_dim=None) if projected else expected)
    batch = decoder.decode(records[: min(limit, decoder.batch_limit)]) if records else no_records()
    return replace(batch, projected=projected)


def _peek_files(options: FileSourceOptions, expected: Expected, limit: int) -> Batch:
    batches, seen = [], 0
    with closing(FileSource(options, expected, {}).chunks(threading.Event())) as chunks:
        for chunk in chunks:
            batches.append(chunk.batch)
            seen += len(chunk.batch) + len(chunk.batch.rejected)
            if seen >= limit:
                break
    return replace(concatenate(batches), positions={})
