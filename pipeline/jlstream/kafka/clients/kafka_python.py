"""The default client, kafka-python."""

import math
import time
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

from kafka import (
    ConsumerRebalanceListener,
    KafkaAdminClient,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
    errors,
)
from kafka.admin import ConfigResource, ConfigResourceType, OffsetSpec

from jlstream.kafka.clients.kafka_python_connection import connect, library_api, translated
from jlstream.kafka.errors import AbortedError, missing_topic
from jlstream.kafka.interface import (
    DELIVERY_SECONDS,
    REQUEST_SECONDS,
    SESSION_SECONDS,
    TRANSACTION_SECONDS,
    Assignment,
    EpochOffset,
    GroupMembership,
    KafkaRecord,
    OutgoingRecord,
    Partition,
    TopicMetadata,
)
from jlstream.kafka.options import KafkaOptions
from jlstream.limits import MAX_RECORD_BYTES

_TIMEOUT_MS = 1000 * REQUEST_SECONDS
_ABORTS = (
    errors.CommitFailedError,
    errors.IllegalGenerationError,
    errors.IllegalStateError,  # The library has dropped the transaction by itself.
    errors.InvalidProducerEpochError,
    errors.InvalidProducerIdMappingError,
    errors.InvalidTxnStateError,
    errors.ProducerFencedError,
    errors.RebalanceInProgressError,
    errors.RetriableError,
    errors.TransactionAbortableError,
    errors.TransactionAbortedError,
    errors.UnknownMemberIdError,
    errors.UnknownProducerIdError,
)


def _offsets(offsets: Mapping[Partition, EpochOffset | int]) -> dict[Any, Any]:
    return {
        TopicPartition(*partition): OffsetAndMetadata(at)
        if isinstance(at, int)
        else OffsetAndMetadata(at.offset, "", at.leader_epoch)
        for partition, at in offsets.items()
    }


_FLOWING_SECONDS = 1.0
_SLICE_SECONDS = 0.005  # Half the linger.


class KafkaPythonAdmin:
    """See `interface.Admin`."""

    def __init__(self, options: KafkaOptions) -> None:
        self._options = options
        self._admin = connect(KafkaAdminClient, options, request_timeout_ms=_TIMEOUT_MS)

    def topics(self) -> Collection[str]:
        with translated(self._options):
            return list(self._admin.list_topics())

    def describe(self, topic: str) -> TopicMetadata:
        asked = time.time()
        with translated(self._options):
            [found] = self._admin.describe_topics([topic])
            fault = errors.for_code(found["error_code"])
            if fault is errors.UnknownTopicOrPartitionError:
                raise missing_topic(self._options, topic, self.topics())
            if fault is not errors.NoError:
                raise fault(topic)
            parts = [TopicPartition(topic, part["partition_index"]) for part in found["partitions"]]
            return TopicMetadata(
                uuid.UUID(str(found.get("topic_id") or uuid.UUID(int=0))).hex,
                self._edges(parts, OffsetSpec.EARLIEST),
                self._edges(parts, OffsetSpec.LATEST),
                asked,
            )

    def _edges(self, parts: list[Any], edge: object) -> dict[int, int]:
        found = self._admin.list_partition_offsets(dict.fromkeys(parts, edge), "read_committed")
        return {part.partition: at.offset for part, at in found.items()}

    def create(self, topic: str, partitions: int) -> None:
        with translated(self._options), suppress(errors.TopicAlreadyExistsError):
            self._admin.create_topics(
                {topic: {"num_partitions": partitions}}, wait_for_metadata=True
            )

    def settings(self, topic: str) -> Mapping[str, str]:
        with translated(self._options):
            resource = ConfigResource(ConfigResourceType.TOPIC, topic)
            found = self._admin.describe_configs([resource], config_filter="all")
        return {name: entry["value"] for name, entry in found["topic"][topic].items()}

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        with translated(self._options):
            for fault in self._admin.alter_group_offsets(group, _offsets(offsets)).values():
                if fault is not errors.NoError:
                    raise fault(group)

    def close(self) -> None:
        self._admin.close()


class KafkaPythonConsumer(ConsumerRebalanceListener):  # type: ignore[misc]
    """See `interface.Consumer`. The library runs an IO thread for it."""

    def __init__(self, options: KafkaOptions, membership: GroupMembership | None = None) -> None:
        self.assignment: Assignment | None = None
        self._fetched_at = -math.inf
        self._options = options
        self._member = membership is not None
        group = membership and {
            "group_id": membership.group,
            "group_instance_id": membership.instance_id,
            "client_id": membership.client_id,
            "session_timeout_ms": 1000 * SESSION_SECONDS,
            "heartbeat_interval_ms": 500,
            "metadata_max_age_ms": 5000,  # A group finds added partitions this way.
        }
        self._consumer = connect(
            KafkaConsumer,
            options,
            auto_offset_reset="none",
            enable_auto_commit=False,
            isolation_level="read_committed",
            fetch_max_wait_ms=100,
            fetch_max_bytes=8 << 20,
            max_partition_fetch_bytes=4 << 20,
            **(group or {}),
        )
        library_api().prepare_consumer(self._consumer)
        if membership:
            self._consumer.subscribe([options.only_topic], listener=self)

    # The library calls these two on its IO thread, while `poll` waits for it.
    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.assignment = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self._consumer.pause(*assigned)
        for part in assigned:
            self._consumer.seek(part, 0)  # Without a position, `poll` would raise.
        self.assignment = Assignment(frozenset(part.partition for part in assigned))

    def read_from(self, offsets: Mapping[Partition, EpochOffset]) -> None:
        parts = _offsets(offsets)
        if parts and not self._member:
            self._consumer.assign(self._consumer.assignment() | set(parts))
        for part, offset in parts.items():
            library_api().seek(self._consumer, part, offset)
        self._consumer.resume(*parts)

    def poll(self, limit: int, seconds: float) -> list[KafkaRecord]:
        # If a fetch ends just as a poll begins, the library sleeps for up to 100 ms on its records.
        # So while records flow, a wait is cut into slices.
        now = time.monotonic()
        flowing = now < self._fetched_at + _FLOWING_SECONDS and seconds < _FLOWING_SECONDS
        slices = max(1, math.ceil(seconds / _SLICE_SECONDS)) if flowing else 1
        with translated(self._options):
            for _ in range(slices):
                if fetched := self._consumer.poll(1000 * seconds / slices, limit):
                    self._fetched_at = now
                    break
        return list(chain.from_iterable(fetched.values()))

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        parts = {partition: TopicPartition(*partition) for partition in partitions}
        with translated(self._options):
            return {
                partition: library_api().position(self._consumer, part)
                for partition, part in parts.items()
                if self._consumer.highwater(part) is not None
            }

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        with translated(self._options):
            found = {
                p: self._consumer.committed(TopicPartition(*p), metadata=True, timeout_ms=1000)
                for p in partitions
            }
        return {p: EpochOffset(at.offset, at.leader_epoch) for p, at in found.items() if at}

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        with suppress(errors.KafkaError):
            self._consumer.commit_async(_offsets(offsets))

    def generation(self) -> object:
        return self._consumer.group_metadata()

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._consumer.close(autocommit=False, timeout_ms=3000)


class KafkaPythonProducer:
    """See `interface.Producer`. A transaction begins with the first call after a commit."""

    def __init__(self, options: KafkaOptions, transactional_id: str | None = None) -> None:
        self._options = options
        self._transactional = transactional_id is not None
        self._begun = False
        self._sent: list[Any] = []
        self._producer = connect(
            KafkaProducer,
            options,
            transactional_id=transactional_id,
            transaction_timeout_ms=1000 * TRANSACTION_SECONDS,
            batch_size=512 << 10,
            linger_ms=20,
            max_request_size=2 * MAX_RECORD_BYTES,
            retry_backoff_ms=20,
            max_block_ms=_TIMEOUT_MS,
        )
        try:
            if self._transactional:
                with translated(options):
                    self._producer.init_transactions()
        except BaseException:
            self.close()
            raise

    def send(self, topic: str, records: Sequence[OutgoingRecord]) -> None:
        with self._guarded():
            self._begin()
            for key, value, headers in records:
                # The library takes neither a null header nor a record with nothing in it.
                filled = [(name, content or b"") for name, content in headers]
                body = b"" if key is None and value is None else value
                self._sent.append(self._producer.send(topic, body, key, filled))

    def flush(self) -> None:
        sent, self._sent = self._sent, []
        with self._guarded():
            self._producer.flush(TRANSACTION_SECONDS if self._transactional else DELIVERY_SECONDS)
            for future in sent:
                if not future.succeeded():
                    future.get()

    def commit(self, offsets: Mapping[Partition, EpochOffset], generation: object) -> None:
        with self._guarded():
            self._begin()
            library_api().commit_transaction(self._producer, _offsets(offsets), generation)
        self._begun = False

    def close(self) -> None:
        try:
            self._producer.close(timeout=1)
        except errors.KafkaError:  # It gives up closing if records are unsent, and keeps trying.
            library_api().abandon(self._producer)

    def _begin(self) -> None:
        if self._transactional and not self._begun:
            self._producer.begin_transaction()
            self._begun = True

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with translated(self._options):
            try:
                yield
            except errors.KafkaError as error:
                if not self._transactional:
                    raise
                # After one fault, every call raises a bare KafkaError.
                cause = library_api().transaction_error(self._producer, self._sent) or error
                if isinstance(cause, _ABORTS) or type(cause) is errors.KafkaError:
                    raise AbortedError(f"A transaction failed ({cause})") from error
                raise cause from None


open_admin, open_consumer, open_producer = (
    KafkaPythonAdmin,
    KafkaPythonConsumer,
    KafkaPythonProducer,
)
