"""Every use of kafka-python's private names and inner modules, and the check that they still fit.

They change only jlstream's own clients, never the library's classes. Under another release even
importing this module may fail: `kafka_python_connection.library_api` then falls back.
"""

import inspect
import socket
import ssl
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

from kafka import IsolationLevel, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.consumer.fetcher import Fetcher
from kafka.consumer.subscription_state import SubscriptionState
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport
from kafka.producer.sender import Sender
from kafka.producer.transaction_manager import TransactionalRequestResult, TransactionManager
from kafka.record import MemoryRecords, MemoryRecordsBuilder
from kafka.record.util import decode_varint

from jlstream.kafka.clients.kafka_python_public import PublicApi
from jlstream.kafka.interface import REQUEST_SECONDS, EpochOffset, KafkaRecord

_CALLS = (
    (KafkaNetClient, "__init__", 2),
    (KafkaConnectionManager, "_build_transport", 2),
    (KafkaTCPTransport, "_sock_recv", 0),
    (KafkaSSLTransport, "_sock_recv", 0),
    (SubscriptionState, "seek", 2),
    (Sender, "wakeup", 0),
    (Sender, "force_close", 0),
    (TransactionManager, "send_offsets_to_transaction", 2),
    (TransactionManager, "begin_commit", 0),
    (TransactionalRequestResult, "wait", 1),
)
"""Methods that are called or replaced here, each with the number of arguments that it is given."""

_ATTRIBUTES = (
    (KafkaConsumer, "_fetcher"),
    (KafkaConsumer, "_subscription"),
    (SubscriptionState, "assignment"),
    (Fetcher, "PartitionRecords"),
    (KafkaProducer, "_sender"),
    (KafkaProducer, "_transaction_manager"),
    (TransactionManager, "_last_error"),
    (KafkaConnectionManager, "cluster"),
    (KafkaConnectionManager, "_build_transport"),
    (KafkaTCPTransport, "_sock"),
    (KafkaTCPTransport, "_sock_recv"),
)
"""Names that the class's own methods must still use. An instance to look at would need a broker."""


class PrivateApi(PublicApi):
    """Reads faster than the library, and mends its faults. Making one raises unless it fits."""

    def __init__(self) -> None:
        for owner, name, arguments in _CALLS:
            inspect.signature(getattr(owner, name)).bind("self", *range(arguments))
        for owner, name in _ATTRIBUTES:
            methods = inspect.getmembers(owner, inspect.isfunction)
            if not any(name in method.__code__.co_names for _, method in methods):
                raise AttributeError(f"{owner.__name__} does not use {name}")
        _check_reading()

    def open_network(self, default: Callable[..., Any], config: Mapping[str, object]) -> Any:
        selector = NetworkSelector(**config)
        connections = _ConnectionManager(selector, **config)
        # The library drops this setting on its way here, and would make a deleted topic again.
        connections.cluster.config["allow_auto_create_topics"] = False
        return KafkaNetClient(selector, connections)

    def prepare_consumer(self, consumer: Any) -> None:
        subscription = consumer._subscription

        def records(offset: int, part: Any, *more: object, **settings: object) -> PartitionRecords:
            fetch = PartitionRecords(offset, part, *more, **settings)
            # The library forgets the epoch at an empty fetch, and would then miss a truncation.
            fetch.leader_epoch = subscription.assignment[part].position.leader_epoch
            return fetch

        consumer._fetcher.PartitionRecords = records

    def seek(self, consumer: Any, part: Any, at: Any) -> None:
        consumer._subscription.seek(part, at)

    def position(self, consumer: Any, part: Any) -> EpochOffset:
        at = consumer._subscription.assignment[part].position
        return EpochOffset(at.offset, at.leader_epoch)

    def commit_transaction(
        self, producer: Any, offsets: Mapping[Any, Any], generation: object
    ) -> None:
        manager = producer._transaction_manager
        _await(producer, manager.send_offsets_to_transaction(offsets, generation))
        _await(producer, manager.begin_commit())

    def transaction_error(self, producer: Any, sent: Iterable[Any]) -> BaseException | None:
        error: BaseException | None = producer._transaction_manager._last_error
        return error

    def abandon(self, producer: Any) -> None:
        producer._sender.force_close()


def _await(producer: Any, step: Any) -> None:
    producer._sender.wakeup()
    if not step.wait(1000 * REQUEST_SECONDS):
        raise errors.KafkaTimeoutError("a transaction got no answer")


def _check_reading() -> None:
    """Read a fetch of one transaction, as committed and as aborted."""
    builder = MemoryRecordsBuilder(
        2, 0, 1 << 10, transactional=True, producer_id=1, producer_epoch=0, base_sequence=0
    )
    builder.append(5, b"key", b"value", [("name", b"content")])
    builder.close()
    record = KafkaRecord(b"key", b"value", "topic", 0, 0, [("name", b"content")], 5, 0)
    abort = SimpleNamespace(producer_id=1, first_offset=0)
    for aborted, expected in ([], [record]), ([abort], []):
        fetch = PartitionRecords(
            0,
            TopicPartition("topic", 0),
            MemoryRecords(bytes(builder.buffer())),
            isolation_level=IsolationLevel.READ_COMMITTED,
            aborted_transactions=aborted,
        )
        if fetch.take() != expected or fetch.next_fetch_offset != 1:
            raise ValueError("a fetch is not read as it was written")


class _ConnectionManager(KafkaConnectionManager):  # type: ignore[misc]
    async def _build_transport(self, node: Any, timeout_at: float | None = None) -> Any:
        transport = await super()._build_transport(node, timeout_at)
        transport._sock_recv = partial(_receive, transport._sock)
        return transport


def _receive(connection: socket.socket) -> tuple[bytes, Exception | None]:
    """Return what has arrived, or else why nothing will.

    The library reads 4 kB at a time, and drops an answer that the broker hangs up after. That is
    how a login is refused, so a wrong password would pass for an outage.
    """
    pieces, fault = [], None
    try:
        while piece := connection.recv(1 << 16):
            pieces.append(piece)
        fault = errors.KafkaConnectionError("socket disconnected")
    except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        pass
    except OSError as error:
        fault = errors.KafkaConnectionError(error)
    return b"".join(pieces), None if pieces else fault


class PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """The committed records of one fetch, in a third of the library's time.

    It also gets past two things on which the library raises for ever: a control batch that
    compaction has emptied, and a header whose name is not UTF-8.
    """

    def _unpack_records(
        self, part: Any, batches: Any, *deserializers: None
    ) -> Iterator[KafkaRecord]:
        for batch in batches:
            if self.check_crcs and not batch.validate_crc():
                raise errors.CorruptRecordError(f"{part}: a bad checksum at {batch.base_offset}")
            modern = batch.magic == 2
            if modern:
                self.leader_epoch = batch.leader_epoch
            if not modern or self._is_committed_data(batch):
                for record in (read_batch if modern else _read_legacy)(batch, *part):
                    self.next_fetch_offset = record[4] + 1
                    yield record
            if modern:  # Compaction may have removed its last records.
                self.next_fetch_offset = batch.next_offset
        self.drain()

    def _is_committed_data(self, batch: Any) -> bool:
        self._consume_aborted_transactions_up_to(batch.last_offset)
        if not batch.is_control_batch:
            return not self._is_batch_aborted(batch)
        if batch.has_producer_id() and any(marker.abort for marker in batch):
            self.aborted_producer_ids.discard(batch.producer_id)
        return False


def read_batch(batch: Any, topic: str, partition: int) -> list[KafkaRecord]:
    """Return the records of a batch in Kafka's message format 2."""
    batch._maybe_uncompress()
    data, end, records = bytes(batch._buffer), batch._pos, []
    base, epoch, varint, new = batch.base_offset, batch.leader_epoch, decode_varint, tuple.__new__
    # Under LogAppendTime, the broker's one time stands for every record's.
    time, own_times = (
        (batch.max_timestamp, 0) if batch.timestamp_type else (batch.first_timestamp, 1)
    )
    try:
        for _ in range(batch.records_count):
            size, at = varint(data, end)
            end = at + size
            delay, at = varint(data, at + 1)
            step, at = varint(data, at)
            size, at = varint(data, at)
            key = data[at : (at := at + size)] if size >= 0 else None
            size, at = varint(data, at)
            value = data[at : (at := at + size)] if size >= 0 else None
            headers = _read_headers(data, at) if data[at] else ()
            stamp = time + delay * own_times
            fields = key, value, topic, partition, base + step, headers, stamp, epoch
            records.append(new(KafkaRecord, fields))
    except (IndexError, ValueError):
        end = -1
    if end != len(data):
        raise errors.CorruptRecordError(f"{topic}[{partition}]: a malformed batch at {base}")
    return records


def _read_headers(data: bytes, at: int) -> list[tuple[str, bytes | None]]:
    count, at = decode_varint(data, at)
    headers = []
    for _ in range(count):
        size, at = decode_varint(data, at)
        name = data[at : (at := at + max(size, 0))].decode(errors="replace")
        size, at = decode_varint(data, at)
        headers.append((name, data[at : (at := at + size)] if size >= 0 else None))
    return headers


def _read_legacy(batch: Any, topic: str, partition: int) -> list[KafkaRecord]:
    """Return records in the formats of Kafka before 0.11, which a compacted topic may keep."""
    return [
        KafkaRecord(r.key, r.value, topic, partition, r.offset, (), r.timestamp or -1)
        for r in batch
    ]
