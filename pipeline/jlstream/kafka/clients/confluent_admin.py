"""Metadata, new topics and offsets for lag tools, through confluent-kafka."""

import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

import confluent_kafka as kafka
from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ConfigResource,
    NewTopic,
    OffsetSpec,
    ResourceType,
)

from jlstream.kafka import errors
from jlstream.kafka.clients.confluent_connection import ConfluentConnection, at_offsets
from jlstream.kafka.interface import REQUEST_SECONDS, Partition, TopicMetadata
from jlstream.kafka.options import KafkaOptions

_TIMEOUT = REQUEST_SECONDS
_COMMIT_SECONDS = 3


class ConfluentAdmin:
    """See `interface.Admin`."""

    def __init__(self, options: KafkaOptions) -> None:
        self._options = options
        self._connection = ConfluentConnection(AdminClient, options, {})
        self._admin = self._connection.client
        self._committers: dict[str, ConfluentConnection] = {}
        self._answers: list[tuple[KafkaError | None, list[TopicPartition]]] = []

    def topics(self) -> Collection[str]:
        with self._connection.translated():
            try:
                return list(self._admin.list_topics(timeout=_TIMEOUT).topics)
            finally:
                self._admin.poll(0)  # Which brings the cause of a failure.

    def describe(self, topic: str) -> TopicMetadata:
        asked = time.time()
        with self._connection.translated():
            try:
                names = kafka.TopicCollection([topic])
                [found] = self._await(self._admin.describe_topics(names, request_timeout=_TIMEOUT))
            except KafkaException as error:
                if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise
                raise errors.missing_topic(self._options, topic, self.topics()) from None
            parts = [TopicPartition(topic, part.id) for part in found.partitions]
            name = found.topic_id
            halves = name.get_most_significant_bits(), name.get_least_significant_bits()
            return TopicMetadata(
                "".join(f"{half % (1 << 64):016x}" for half in halves),
                self._edges(parts, OffsetSpec.earliest()),  # type: ignore[no-untyped-call]
                self._edges(parts, OffsetSpec.latest()),  # type: ignore[no-untyped-call]
                asked,
            )

    def _edges(self, parts: list[TopicPartition], edge: object) -> dict[int, int]:
        asked = self._admin.list_offsets(
            dict.fromkeys(parts, edge),
            isolation_level=kafka.IsolationLevel.READ_COMMITTED,
            request_timeout=_TIMEOUT,
        )
        return {p.partition: at.offset for p, at in zip(asked, self._await(asked), strict=True)}

    def create(self, topic: str, partitions: int) -> None:
        asked = self._admin.create_topics([NewTopic(topic, partitions)], request_timeout=_TIMEOUT)
        with self._connection.translated():
            try:
                self._await(asked)
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise
        for _ in range(10 * _TIMEOUT):  # Brokers learn of a topic a little after the controller.
            with suppress(errors.MissingTopicError, errors.UnreachableError):
                self.describe(topic)
                return
            time.sleep(0.1)

    def settings(self, topic: str) -> Mapping[str, str]:
        resource = ConfigResource(ResourceType.TOPIC, topic)
        with self._connection.translated():
            [found] = self._await(
                self._admin.describe_configs([resource], request_timeout=_TIMEOUT)
            )
        return {name: entry.value for name, entry in found.items()}

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        """Commit as a consumer: the admin's call can abort the process if a broker goes."""
        answers = self._answers
        if group not in self._committers:
            settings: dict[str, object] = {
                "group.id": group,
                "enable.auto.commit": False,
                "on_commit": lambda error, parts: answers.append((error, parts)),
            }
            self._committers[group] = ConfluentConnection(kafka.Consumer, self._options, settings)
        connection, deadline = self._committers[group], time.monotonic() + _COMMIT_SECONDS
        with connection.translated():
            connection.client.commit(offsets=at_offsets(offsets), asynchronous=True)
            while not answers:
                if time.monotonic() > deadline:
                    del self._committers.pop(group).client  # A late answer would mislead.
                    raise errors.unreachable(self._options, "a commit got no answer")
                connection.client.poll(0.01)
            error, parts = answers.pop()
            for fault in error, *(part.error for part in parts):
                if fault is not None:
                    raise KafkaException(fault)

    def close(self) -> None:
        for connection in self._connection, *self._committers.values():
            del connection.client  # It closes with its last reference.
        del self._admin

    def _await(self, futures: Mapping[Any, Future[Any]]) -> list[Any]:
        """Return the results, but do not sit out the timeout once the cause of it is known."""
        started, self._connection.complaint = time.monotonic(), None
        while wait(futures.values(), timeout=0.1).not_done:
            self._admin.poll(0)
            if self._connection.complaint is not None:
                error = self._connection.translate(self._connection.complaint)
                if not isinstance(error, errors.UnreachableError) or time.monotonic() > started + 3:
                    raise error
        return [future.result() for future in futures.values()]
