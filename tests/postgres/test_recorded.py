"""Events that `make check-postgres ARGS=--record` took from Debezium, and the table they led to.

They include a snapshot, a truncate, and what Kafka Connect sent again after it was killed.
"""

import json
import lzma
import random
from contextlib import closing

import pytest
from kafka import KafkaProducer

from jlstream.batch import Action
from jlstream.formats import DecodeOptions, MessageDecoder, VectorConstraints
from jlstream.kafka.interface import KafkaRecord
from jlstream.sources.change_events.rewind import truncate_in
from jlstream.sources.change_events.row_completer import RowCompleter
from tests.postgres.random_changes import IDENTITIES, RECORDED, points_of
from tests.support.stream import source


def recorded(identity):
    run = json.loads(lzma.decompress(RECORDED.read_bytes()))[identity]
    events = [
        KafkaRecord(
            *(text and text.encode() for text in (key, value)),
            *("items", partition, offset, [(name, text.encode()) for name, text in headers]),
        )
        for offset, (_, partition, key, value, headers) in enumerate(run["events"])
    ]
    return events, {key: point for key, *point in run["points"]}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("identity", IDENTITIES)
def test_the_store_equals_the_table_however_partitions_interleave(pipelines, identity, seed):
    (events, table), choose = recorded(identity), random.Random(seed)
    engine = pipelines(input_dim=768).open()
    decoder = MessageDecoder(DecodeOptions(), VectorConstraints(768))
    decoder.pass_over(truncate_in(decoder.decode(events)))
    partitions = [[event for event in events if event.partition == n] for n in range(3)]
    while partitions := [waiting for waiting in partitions if waiting]:
        waiting, count = choose.choice(partitions), choose.randint(1, 20)
        batch = RowCompleter(engine, patient=True).complete(decoder.decode(waiting[:count]))
        assert not batch.rejected and Action.TRUNCATE not in (batch.actions or ())
        engine.write(batch)
        del waiting[:count]
    assert table and points_of(engine) == table


def test_a_truncate_on_three_partitions_leaves_the_later_rows(broker, pipelines):
    (events, table), topic = recorded("default"), broker.topic(3)
    pipeline = pipelines(input_dim=768)
    [truncate] = [event for event in events if event.key is None][:1]
    # Its partition comes last, when the others have given rows from before it and from after it.
    for last in (False, True):
        with closing(KafkaProducer(bootstrap_servers=broker.address)) as producer:
            for event in events:
                if (event.partition == truncate.partition) == last:
                    producer.send(topic, event.value, event.key, event.headers, event.partition)
            producer.flush()
        pipeline.run(source(broker, topic))
    assert (points_of(pipeline.engine), pipeline.letters()) == (table, [])
    assert pipeline.run(source(broker, topic)).records == 0
