"""Keep rejected records, durably, in a file or a topic."""

import mmap
import os
import threading
from collections.abc import Sequence
from pathlib import Path

from jlstream.batch import Rejected
from jlstream.errors import StoreError
from jlstream.kafka.clients import open_producer
from jlstream.kafka.errors import KafkaError, UnreachableError
from jlstream.kafka.interface import OutgoingRecord, Producer
from jlstream.kafka.options import KafkaOptions
from jlstream.kafka.topics import ensure_topic
from jlstream.sources.dead_letters.encoding import error_headers, line_start, to_line
from jlstream.store.disk import sync_path

FILE_NAME = "dead-letters.jsonl"


def append(path: Path, rejected: Sequence[Rejected], commit: str | None = None) -> None:
    """Add letters to a file, and return once they are on the disk."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            size = file.tell()
            unfinished = size and os.pread(file.fileno(), 1, size - 1) != b"\n"
            lines = (to_line(record, commit) for record in rejected)
            file.write(b"".join([b"\n" if unfinished else b"", *lines]))
            file.flush()
            os.fsync(file.fileno())
        if not size:
            sync_path(path.parent)
    except OSError as error:
        raise StoreError(
            f"{path}: dead letters cannot be written ({error.strerror}). The position has not "
            "moved past them: mend that, and start again."
        ) from error


def cut_uncommitted(path: Path, commit: str) -> None:
    """Remove the last letters of a file if they were written for a commit that never came."""
    if not path.is_file() or not (size := path.stat().st_size):
        return
    mark, end = line_start(commit), size
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as text:
            while end:
                start = text.rfind(b"\n", 0, end - 1) + 1
                if not mark.startswith(text[start : min(end, start + len(mark))]):
                    break
                end = start
        if end < size:
            file.truncate(end)
            os.fsync(file.fileno())


def as_records(rejected: Sequence[Rejected]) -> list[OutgoingRecord]:
    """Return letters as Kafka records."""
    return [(record.key, record.value, error_headers(record)) for record in rejected]


class DeadLetterTopic:
    """A topic for dead letters in the source's cluster. It is made if it is missing."""

    def __init__(self, source: KafkaOptions, topic: str, stop: threading.Event) -> None:
        self.topic = topic
        self._source = source
        self._stop = stop
        self._producer: Producer | None = None

    def append(self, rejected: Sequence[Rejected]) -> None:
        """Return once Kafka has the letters, waiting out an outage unless told to stop."""
        while True:
            try:
                return self._send(rejected)
            except UnreachableError:
                self.close()
                if self._stop.wait(1):
                    raise
            except KafkaError as error:
                largest = max(rejected, key=lambda record: len(record.value or b""))
                raise KafkaError(
                    f"The topic {self.topic!r} did not take the dead letters ({error}). The "
                    f"largest, {largest.place}, has {len(largest.value or b''):,} bytes. The "
                    "position has not moved past them: check the topic's max.message.bytes, "
                    "cleanup.policy and ACLs, or use dead_letters.path."
                ) from error

    def close(self) -> None:
        """Disconnect."""
        if self._producer:
            self._producer.close()
            self._producer = None

    def _send(self, rejected: Sequence[Rejected]) -> None:
        if self._producer is None:
            ensure_topic(self._source, self.topic)
            self._producer = open_producer(self._source)
        self._producer.send(self.topic, as_records(rejected))
        self._producer.flush()
