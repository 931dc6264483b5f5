"""Ingest dead letters again, after the config or the letters have been mended."""

import codecs
import shutil
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

from jlstream.batch import Batch, Rejected
from jlstream.engine import Engine
from jlstream.errors import InputError
from jlstream.formats import DecodeOptions, FieldOptions
from jlstream.kafka.interface import KafkaRecord
from jlstream.kafka.one_pass import read_to_end
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.positions import from_stored, to_stored
from jlstream.kafka.topics import ensure_topic
from jlstream.sources.change_events.row_completer import RowCompleter
from jlstream.sources.chunk import empty_batch
from jlstream.sources.dead_letters.encoding import from_line, origin_of, own_headers, to_line
from jlstream.sources.dead_letters.sinks import DeadLetterTopic
from jlstream.sources.decoding import RecordDecoder
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions
from jlstream.sources.summary import RunSummary
from jlstream.sources.writer import ChunkWriter, destination_of
from jlstream.store.disk import sync_path


def replay(
    source: FieldOptions | None, engine: Engine, dead_letters: DeadLetterOptions | None = None
) -> RunSummary:
    """Store the letters that now decode as `source` says, and keep the others as letters.

    A file is left with the others alone. A topic gets them again, and the store remembers how
    far it has been replayed. A replayed record replaces whatever its id holds by now.
    """
    letters = dead_letters or DeadLetterOptions()
    again = _Replayer(source or FieldOptions(), engine)
    if letters.topic and isinstance(source, KafkaOptions):
        again.summary.dead_letters = f"the topic {letters.topic}"
        _replay_topic(source, letters.topic, engine, again)
    else:
        path = ChunkWriter(
            engine, letters, None, SourceMeter()
        ).path  # Which cuts what a crash left.
        again.summary.dead_letters = str(path)
        if path.exists():
            _replay_file(path, again)
    return again.summary


class _Replayer:
    """Decodes and stores letters. Those of a file are JSON, whatever the file was."""

    def __init__(self, source: FieldOptions, engine: Engine) -> None:
        self.summary = RunSummary()
        self._engine = engine
        self._completer = RowCompleter(engine, patient=False)
        plain = DecodeOptions(
            id_field=source.id_field,
            vector_field=source.vector_field,
            payload_field=source.payload_field,
        )
        destination = replace(destination_of(engine), empty=False)
        messages = source if isinstance(source, DecodeOptions) else plain
        self._of_files = RecordDecoder(plain, destination, long_run=1 << 30)
        self._of_kafka = RecordDecoder(messages, destination, long_run=1 << 30)
        self.limit = self._of_kafka.limit

    def store(self, letters: Sequence[Rejected]) -> list[Rejected]:
        """Return the letters that are rejected still, with their causes of today."""
        left = []
        for of_kafka, group in groupby(letters, lambda letter: letter.origin is not None):
            records = [
                KafkaRecord(
                    one.key, one.value, *(one.origin or (one.place, 0, number)), one.headers
                )
                for number, one in enumerate(group)
            ]
            for piece in (self._of_kafka if of_kafka else self._of_files).pieces(records):
                batch = self._engine.screen(self._completer.complete(piece.batch))
                still = [r if of_kafka else _as_of_a_file(r) for r in batch.rejected]
                self._write(replace(batch, rejected=still))
                left += still
        return left

    def _write(self, batch: Batch) -> None:
        if len(batch):
            self._engine.write(replace(batch, rejected=()))  # The store has counted them once.
        self.summary.add(batch)


def _as_of_a_file(letter: Rejected) -> Rejected:
    """Give a file's letter its place back, which stood in for a topic while it was decoded."""
    return replace(letter, place=letter.origin[0], origin=None) if letter.origin else letter


def _replay_topic(source: KafkaOptions, topic: str, engine: Engine, again: _Replayer) -> None:
    ensure_topic(source, topic)
    letters = replace(source, topic=topic, topic_pattern=None)
    stored = from_stored(engine.positions)
    with closing(DeadLetterTopic(source, topic, threading.Event())) as letter_topic:
        for fetched in read_to_end(letters, stored, again.limit):
            if left := again.store(list(_letters_from(source, fetched.records))):
                letter_topic.append(left)
            if fetched.positions:
                engine.write(empty_batch(positions=to_stored(fetched.positions)))


def _letters_from(source: KafkaOptions, records: Iterable[KafkaRecord]) -> Iterator[Rejected]:
    """Pipelines may share a topic for their letters, so take only those from `source`."""
    for record in records:
        origin = origin_of(record.headers)
        if origin and source.follows(origin[0]):
            place = "{}[{}]@{}".format(*origin)
            yield Rejected(place, "", record.value, record.key, own_headers(record.headers), origin)


def _replay_file(path: Path, again: _Replayer) -> None:
    for _ in _read_letters(path):  # A slip of the editor is found before anything changes.
        pass
    path = path.resolve()
    rest, letters = path.with_name(f"{path.name}.partial"), _read_letters(path)
    try:
        with rest.open("wb") as file:
            shutil.copymode(path, rest)
            while some := list(islice(letters, again.limit)):
                file.writelines(map(to_line, again.store(some)))
        sync_path(rest)
        rest.replace(path)
    finally:
        rest.unlink(missing_ok=True)
    sync_path(path.parent)


def _read_letters(path: Path) -> Iterator[Rejected]:
    with path.open("rb") as start:
        wide = start.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if wide else "utf-8-sig", errors="surrogateescape") as file:
        for number, line in enumerate(file, 1):
            try:
                if line.strip():
                    yield from_line(line)
            except InputError as error:
                raise InputError(f"{path}:{number}: {error}. Nothing was replayed.") from None
