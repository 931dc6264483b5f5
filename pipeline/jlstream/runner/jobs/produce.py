"""Send files to a topic."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing

from jlstream.formats import EncodedMessage, VectorConstraints, encode
from jlstream.kafka.clients import open_producer
from jlstream.kafka.options import KafkaOptions, SinkFormat
from jlstream.kafka.topics import ensure_topic
from jlstream.progress import Progress
from jlstream.sources.file_source import FileSource
from jlstream.sources.options import FileSourceOptions
from jlstream.sources.summary import RunSummary


def produce(
    files: FileSourceOptions,
    target: KafkaOptions,
    format: SinkFormat,
    *,
    partitions: int = 1,
    rate: float | None = None,
    progress: Progress | None = None,
) -> RunSummary:
    """Send each good record under its id, at most `rate` a second. Bad ones are only counted.

    A topic that does not exist is made, with `partitions`, once there is something to send.
    """
    summary, source = RunSummary(), FileSource(files, VectorConstraints(), {}, progress=progress)
    topic, pace = target.only_topic, _RateLimiter(rate)
    with ExitStack() as stack:
        producer = None
        for chunk in stack.enter_context(closing(source.chunks(threading.Event()))):
            if len(chunk.batch) and producer is None:
                ensure_topic(target, topic, partitions)
                producer = stack.enter_context(closing(open_producer(target)))
            if producer:
                for due in pace(encode(chunk.batch, format)):
                    producer.send(topic, due)
                producer.flush()
            summary.add(chunk.batch)
    return summary


class _RateLimiter:
    """Spaces records evenly. Time lost, to a slow pipe say, is made up for one second at most."""

    def __init__(self, rate: float | None) -> None:
        self._step = 1 / rate if rate else 0
        self._due: float | None = None

    def __call__(self, records: Iterator[EncodedMessage]) -> Iterator[list[EncodedMessage]]:
        """Yield the records in lists, each when it is due."""
        due: list[EncodedMessage] = []
        for record in records:
            if self._step:
                now = time.monotonic()
                self._due = now if self._due is None else max(self._due + self._step, now - 1)
                if self._due > now + 0.002:
                    yield due
                    due = []
                    time.sleep(max(0, self._due - time.monotonic()))
            due.append(record)
        yield due
