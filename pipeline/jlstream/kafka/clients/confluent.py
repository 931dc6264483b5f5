"""The faster client, confluent-kafka."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import confluent_kafka as kafka
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from jlstream.kafka import errors
from jlstream.kafka.clients.confluent_admin import ConfluentAdmin
from jlstream.kafka.clients.confluent_connection import (
    ConfluentConnection,
    at_offsets,
    from_offsets,
)
from jlstream.kafka.interface import (
    DELIVERY_SECONDS,
    NO_EPOCH,
    REQUEST_SECONDS,
    SESSION_SECONDS,
    TRANSACTION_SECONDS,
    Assignment,
    EpochOffset,
    GroupMembership,
    KafkaRecord,
    OutgoingRecord,
    Partition,
)
from jlstream.kafka.options import KafkaOptions
from jlstream.limits import MAX_RECORD_BYTES

_TIMEOUT = REQUEST_SECONDS
_STALE = (
    KafkaError._FATAL,  # What `produce` says after any of the others.
    KafkaError._FENCED,
    KafkaError._STATE,
    KafkaError.INVALID_PRODUCER_EPOCH,
    KafkaError.PRODUCER_FENCED,
    KafkaError.ILLEGAL_GENERATION,
    KafkaError.INVALID_PRODUCER_ID_MAPPING,
    KafkaError.INVALID_TXN_STATE,
    KafkaError.UNKNOWN_MEMBER_ID,
)


class ConfluentConsumer:
    """See `interface.Consumer`. Positions move only when a whole poll has been returned."""

    def __init__(self, options: KafkaOptions, membership: GroupMembership | None = None) -> None:
        self.assignment: Assignment | None = None
        self._positions: dict[Partition, EpochOffset] = {}
        self._answered: set[Partition] = set()
        settings: dict[str, object] = {
            "group.id": options.group or "jlstream",  # Required, though only a member uses it.
            "auto.offset.reset": "error",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "check.crcs": True,
            "fetch.wait.max.ms": 100,
            "fetch.max.bytes": 8 << 20,
            "max.partition.fetch.bytes": 4 << 20,
            "queued.max.messages.kbytes": 32 << 10,
            "fetch.queue.backoff.ms": 5,
        }
        if membership:
            settings |= {
                "group.id": membership.group,
                "group.instance.id": membership.instance_id,
                "client.id": membership.client_id,
                "session.timeout.ms": 1000 * SESSION_SECONDS,
                "heartbeat.interval.ms": 500,
                "topic.metadata.refresh.interval.ms": 5000,  # A group finds added partitions.
            }
        self._connection = ConfluentConnection(kafka.Consumer, options, settings)
        self._consumer = self._connection.client
        if membership:
            self._consumer.subscribe([options.only_topic], self._assigned, self._revoked)

    def _assigned(self, consumer: Any, parts: list[TopicPartition]) -> None:
        consumer.assign([])  # Nothing is fetched until `read_from`.
        self._positions = {}
        self.assignment = Assignment(frozenset(part.partition for part in parts))

    def _revoked(self, consumer: Any, parts: list[TopicPartition]) -> None:
        self._positions = {}
        self.assignment = None

    def read_from(self, offsets: Mapping[Partition, EpochOffset]) -> None:
        self._positions |= offsets
        self._answered -= offsets.keys()
        with self._connection.translated():
            self._consumer.assign(at_offsets(self._positions))
            # Once the library knows a partition's leader, only a seek has it check an epoch.
            for part in at_offsets(offsets):
                if part.leader_epoch is not None:
                    self._seek(part)

    def _seek(self, part: TopicPartition) -> None:
        """Seek, as soon as the library has started on a partition that was just assigned."""
        deadline = time.monotonic() + _TIMEOUT
        while True:
            try:
                self._consumer.seek(part)
                return
            except KafkaException as error:
                if error.args[0].code() != KafkaError._STATE or time.monotonic() > deadline:
                    raise
            time.sleep(0.005)

    def poll(self, limit: int, seconds: float) -> list[KafkaRecord]:
        assignment = self.assignment
        with self._connection.translated():
            # `consume` would wait out the whole time for a full batch.
            messages = self._consumer.consume(limit, 0)
            if not messages and (first := self._consumer.poll(seconds)) is not None:
                messages = [first]
        return self._records(messages) if self.assignment is assignment else []

    def _records(self, messages: list[Any]) -> list[KafkaRecord]:
        records, last, new = [], {}, tuple.__new__
        for message in messages:
            place, error = (message.topic(), message.partition()), message.error()
            if error is None:
                headers, stamp = message.headers() or (), message.timestamp()[1]
                epoch = NO_EPOCH if (given := message.leader_epoch()) is None else given
                fields = (
                    message.key(),
                    message.value(),
                    *place,
                    message.offset(),
                    headers,
                    stamp,
                    epoch,
                )
                records.append(record := new(KafkaRecord, fields))
                last[place] = record.offset + 1, epoch
            elif error.code() == KafkaError._PARTITION_EOF:
                before = last.get(place) or self._positions[Partition(*place)]
                last[place] = before if before[0] == message.offset() else self._past(message)
            else:
                self.read_from({})  # Drop this poll whole, and fetch it again.
                raise self._connection.translate(error, Partition(*place))
        for place, at in last.items():
            self._positions[Partition(*place)] = EpochOffset(*at)
            self._answered.add(Partition(*place))
        return records

    def _past(self, end: Any) -> EpochOffset:
        """Return the end of a partition that closes with markers, whose epoch the library knows."""
        asked = [TopicPartition(end.topic(), end.partition())]
        known = from_offsets(self._consumer.position(asked)).values()
        return next((at for at in known if at.offset == end.offset()), EpochOffset(end.offset()))

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        return {p: self._positions[p] for p in partitions if p in self._answered}

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        parts = [TopicPartition(*partition) for partition in partitions]
        with self._connection.translated():
            found = self._consumer.committed(parts, 1) if parts else []
            for part in found:
                if part.error:
                    raise KafkaException(part.error)
        return from_offsets(found)

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        with suppress(KafkaException):
            self._consumer.commit(offsets=at_offsets(offsets), asynchronous=True)

    def generation(self) -> object:
        return self._consumer.consumer_group_metadata()

    def close(self) -> None:
        with suppress(KafkaException):
            self._consumer.close()


class ConfluentProducer:
    """See `interface.Producer`. A transaction begins with the first call after a commit."""

    def __init__(self, options: KafkaOptions, transactional_id: str | None = None) -> None:
        self._transactional = transactional_id is not None
        self._begun = False
        self._failure: KafkaError | None = None
        settings: dict[str, object] = {
            "enable.idempotence": True,
            "partitioner": "murmur2_random",
            "message.max.bytes": 2 * MAX_RECORD_BYTES,
            "batch.size": 512 << 10,
            "linger.ms": 20,
            "retry.backoff.ms": 20,
            "queue.buffering.max.messages": 0,  # Callers bound what they send before a flush.
            "delivery.report.only.error": True,
            "on_delivery": self._fail,
        }
        if self._transactional:
            settings["transactional.id"] = transactional_id
            settings["transaction.timeout.ms"] = 1000 * TRANSACTION_SECONDS
            # After bootstrapping again by itself, the library waits for ever to send offsets.
            # A relay opens a new producer instead.
            settings["metadata.recovery.strategy"] = "none"
        else:
            settings["message.timeout.ms"] = 1000 * DELIVERY_SECONDS
        self._connection = ConfluentConnection(kafka.Producer, options, settings)
        self._producer = self._connection.client
        if self._transactional:
            with self._connection.translated():
                self._producer.init_transactions(_TIMEOUT)

    def _fail(self, error: KafkaError | None, message: object) -> None:
        if self._failure is None:
            self._failure = error

    def send(self, topic: str, records: Sequence[OutgoingRecord]) -> None:
        with self._guarded():
            self._begin()
            for key, value, headers in records:
                self._producer.produce(topic, value, key, headers=list(headers))

    def flush(self) -> None:
        with self._guarded():
            while self._producer.flush(0.2):  # One long flush turns a fatal fault into SystemError.
                pass
            failure, self._failure = self._failure, None
            if failure is not None:
                raise KafkaException(failure)

    def commit(self, offsets: Mapping[Partition, EpochOffset], generation: object) -> None:
        with self._guarded():
            self._begin()
            parts = at_offsets(offsets)
            self._producer.send_offsets_to_transaction(parts, generation, _TIMEOUT)
            self._producer.commit_transaction(_TIMEOUT)
        self._begun = False

    def close(self) -> None:
        with suppress(KafkaException):  # A fenced producer raises its fault again.
            self._producer.purge()
            self._producer.flush(0)
        del self._producer, self._connection.client  # It closes with its last reference.

    def _begin(self) -> None:
        if self._transactional and not self._begun:
            self._producer.begin_transaction()
            self._begun = True

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as caught:
            error = self._connection.translate(caught.args[0])
            stale = caught.args[0].code() in _STALE
            if self._transactional and (stale or isinstance(error, errors.UnreachableError)):
                raise errors.AbortedError(str(error)) from caught
            raise error from caught


open_admin, open_consumer, open_producer = ConfluentAdmin, ConfluentConsumer, ConfluentProducer
