"""Decode the first records of a source, storing and committing nothing."""

import threading
from contextlib import closing
from dataclasses import replace

from jlstream.batch import Batch
from jlstream.formats import MessageDecoder, VectorConstraints
from jlstream.kafka.interface import KafkaRecord
from jlstream.kafka.one_pass import read_to_end
from jlstream.sources.chunk import concatenate, empty_batch
from jlstream.sources.decoding import fingerprint_of
from jlstream.sources.file_source import FileSource
from jlstream.sources.options import FileSourceOptions, SourceOptions


def peek(options: SourceOptions, expected: VectorConstraints, limit: int) -> Batch:
    """Return about the first `limit` records of a source, decoded; a file may give more.

    Records from a relay come back with `projected` set, whatever their length.
    """
    if isinstance(options, FileSourceOptions):
        return _peek_files(options, expected, limit)
    records: list[KafkaRecord] = []
    for fetched in read_to_end(options, limit=limit):
        records += fetched.records
        if len(records) >= limit:
            break
    projected = bool(records) and fingerprint_of(records[0]) is not None
    decoder = MessageDecoder(options, replace(expected, input_dim=None) if projected else expected)
    batch = decoder.decode(records[: min(limit, decoder.batch_limit)]) if records else empty_batch()
    return replace(batch, projected=projected)


def _peek_files(options: FileSourceOptions, expected: VectorConstraints, limit: int) -> Batch:
    batches, seen = [], 0
    with closing(FileSource(options, expected, {}).chunks(threading.Event())) as chunks:
        for chunk in chunks:
            batches.append(chunk.batch)
            seen += len(chunk.batch) + len(chunk.batch.rejected)
            if seen >= limit:
                break
    return replace(concatenate(batches), positions={})
