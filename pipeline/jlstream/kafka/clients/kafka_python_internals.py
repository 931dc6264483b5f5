"""The inner steps of kafka-python 3.0 that jlstream replaces, for its own clients alone.

They reach into private names, so the contract tests must pass before the version moves.
"""

import socket
import ssl
from collections.abc import Iterator
from functools import partial
from typing import Any

from kafka import errors
from kafka.consumer.fetcher import Fetcher
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.record.util import decode_varint

from jlstream.kafka.interface import KafkaRecord


def open_network(**config: object) -> Any:
    """Return what the library's `kafka_client` setting asks for."""
    selector = NetworkSelector(**config)
    connections = _ConnectionManager(selector, **config)
    # The library drops this setting on its way here, and would make a deleted topic again.
    connections.cluster.config["allow_auto_create_topics"] = False
    return KafkaNetClient(selector, connections)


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
    base, varint, new = batch.base_offset, decode_varint, tuple.__new__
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
            fields = key, value, topic, partition, base + step, headers, time + delay * own_times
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
