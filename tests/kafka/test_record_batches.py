"""Our reading of Kafka's record batches, beside kafka-python's own."""

import random

import pytest
from kafka import TopicPartition
from kafka.errors import CorruptRecordError
from kafka.record import MemoryRecords, MemoryRecordsBuilder
from kafka.record.default_records import DefaultRecordBatch

from jlstream.kafka.clients.kafka_python_private import PartitionRecords, read_batch


def built(records, magic=2, codec=0):
    builder = MemoryRecordsBuilder(magic, codec, 1 << 30)
    for record in records:
        builder.append(*record)
    builder.close()
    return bytearray(builder.buffer())


def some_records(seed, magic=2):
    draw = random.Random(seed)

    def content():
        return draw.choice([None, draw.randbytes(draw.choice([0, 1, 63, 64, 9000]))])

    def headers():
        return [(draw.choice(["", "größe"]), content()) for _ in range(draw.randrange(3))]

    return [
        (draw.randrange(1, 1 << 41), content(), content(), headers() if magic == 2 else [])
        for _ in range(100)
    ]


def essence(records):
    return [(r.offset, r.timestamp, r.key, r.value, list(r.headers)) for r in records]


def fetched(data, offset=0):
    return PartitionRecords(offset, TopicPartition("t", 0), MemoryRecords(bytes(data)))


@pytest.mark.parametrize(("magic", "codec"), [(1, 0), (1, 1), *((2, codec) for codec in range(5))])
def test_a_fetch_gives_the_records_that_the_library_reads(magic, codec):
    data = built(some_records(codec, magic), magic, codec)
    if (magic, codec) == (1, 1):  # A broker gives the wrapper the offset of its last record.
        data[:8] = (99).to_bytes(8)
    expected = essence(record for batch in MemoryRecords(bytes(data)) for record in batch)
    ours = fetched(data, offset=7)
    assert (essence(ours.take(3)), ours.next_fetch_offset) == (expected[7:10], 10)
    assert (essence(ours.take()), ours.next_fetch_offset) == (expected[10:], 100)


def test_the_brokers_time_stands_for_every_record():
    data = built(some_records(0))
    data[DefaultRecordBatch.ATTRIBUTES_OFFSET + 1] |= DefaultRecordBatch.TIMESTAMP_TYPE_MASK
    ours = read_batch(DefaultRecordBatch(data), "t", 0)
    assert essence(ours) == essence(DefaultRecordBatch(data))
    assert len({record.timestamp for record in ours}) == 1


def test_a_header_name_that_is_not_utf8_does_not_hold_the_record_up():
    data = built([(1, b"k", b"v", [("name", b"x")])]).replace(b"name", b"n\xffme")
    assert read_batch(DefaultRecordBatch(data), "t", 0)[0].headers == [("n\ufffdme", b"x")]


def test_a_flipped_bit_fails_the_checksum():
    data = built([(1, b"k", b"value", [])]).replace(b"value", b"valud")
    with pytest.raises(CorruptRecordError, match="checksum"):
        fetched(data).take()


def test_a_batch_cut_anywhere_is_refused():
    data = built([(1, b"key", bytes(70), [("h", b"1")]), (2, None, None, [])])
    for length in range(DefaultRecordBatch.HEADER_STRUCT.size, len(data)):
        with pytest.raises(CorruptRecordError, match="malformed"):
            read_batch(DefaultRecordBatch(data[:length]), "t", 0)
