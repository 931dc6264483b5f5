"""What can befall a topic, and what must come of it. All on real Kafka."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest
from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError as LibraryError
from kafka.record import MemoryRecords

from jlstream.kafka.errors import KafkaError, MissingTopicError
from jlstream.kafka.one_pass import messages
from jlstream.kafka.options import SaslOptions, SinkOptions
from jlstream.options import ProjectionOptions
from jlstream.runner.relay import relay
from jlstream.sources.chunk import empty_batch
from jlstream.sources.meter import SourceMeter
from tests.support.broker import USER, Broker, wait_for
from tests.support.cli import call
from tests.support.stream import (
    CLIENTS,
    each_client,
    gaps_of,
    in_background,
    point,
    points,
    source,
    transact,
    transactional,
)


def group_offset(broker, options):
    with suppress(LibraryError):
        offsets = broker.admin.list_group_offsets(options.group)[options.group]
        return sum(at.offset for at in offsets.values())


def remake(broker, topic):
    broker.admin.delete_topics([topic])
    wait_for(lambda: topic not in broker.admin.list_topics())
    broker.topic(name=topic)


def batches_on_disk(broker, partition):
    """Return (is a control batch, number of records) for each batch of a partition."""
    found = []
    for path in sorted((broker.home / "topics" / partition).glob("*.log")):
        with suppress(FileNotFoundError):
            records = MemoryRecords(path.read_bytes())
            while (batch := records.next_batch()) is not None:
                found.append((batch.is_control_batch, len(list(batch))))
    return found


@each_client
def test_a_new_store_starts_at_the_earliest_and_a_restart_resumes(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    broker.send(options.topic, points(0, 10))

    def commit_for_the_group():
        with suppress(LibraryError):
            offsets = {TopicPartition(options.topic, 0): OffsetAndMetadata(8)}
            broker.admin.alter_group_offsets(options.group, offsets)
        return group_offset(broker, options) == 8

    wait_for(commit_for_the_group)
    assert pipeline.run(options).stored == 10
    assert group_offset(broker, options) == 10
    pipeline.close()

    broker.send(options.topic, [*points(10, 12), (b"3", None), (b"unknown", None)])
    other = next(name for name in CLIENTS if name != client)
    summary = pipeline.run(replace(options, client=other))
    assert (summary.stored, summary.deleted, summary.rejected) == (2, 2, 0)
    assert pipeline.ids() == [0, 1, 2, *range(4, 12)]
    assert group_offset(broker, options) == pipeline.offset(options.topic) == 14
    now = pipeline.meter.snapshot()
    assert (now.records, sum(now.searchable_counts), now.lag, now.state) == (14, 14, 0, "stopped")


@each_client
def test_an_expired_offset_is_a_reported_gap(broker, pipeline, client, caplog):
    options = source(broker, broker.topic(), client)
    broker.send(options.topic, points(0, 3))
    pipeline.run(options)
    broker.send(options.topic, points(3, 10))
    broker.admin.delete_records({TopicPartition(options.topic, 0): 7})
    pipeline.run(options)
    assert pipeline.ids() == [0, 1, 2, 7, 8, 9]
    assert f"Gap in {options.topic}[0]: offsets 3 to 6 expired" in caplog.text
    assert pipeline.meter.snapshot().gaps == 1
    pipeline.close()
    [gap] = pipeline.open().status()["notes"]["gaps"]
    assert (gap["partition"], gap["start"], gap["end"]) == (0, 3, 7)


@each_client
def test_a_topic_made_again_stops_until_it_is_accepted(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    broker.send(options.topic, points(0, 3))
    with pipeline.running(options) as running:
        pipeline.wait_until_caught_up(3)
        remake(broker, options.topic)
        with pytest.raises(KafkaError, match=r"was deleted.*store\.path"):
            running.result(90)
    broker.send(options.topic, points(10, 15))  # Past the stored offset, which so looks valid.
    with pytest.raises(KafkaError, match=r"made again.*accept_topic_id") as caught:
        pipeline.run(options)
    assert pipeline.ids() == [0, 1, 2]
    pipeline.run(replace(options, accept_topic_id=str(caught.value).split('"')[-2]))
    assert pipeline.ids() == [0, 1, 2, *range(10, 15)]


@each_client
def test_added_partitions_are_read_from_their_start(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    broker.send(options.topic, points(0, 2))
    with pipeline.running(options) as running:
        pipeline.wait_until_caught_up(2)
        broker.admin.create_partitions({options.topic: 3})
        wait_for(lambda: len(broker.admin.describe_topics([options.topic])[0]["partitions"]) == 3)
        broker.send(options.topic, points(2, 5), partition=2)
        broker.send(options.topic, points(5, 6), partition=0)
        pipeline.wait_until_caught_up(6)
    assert running.result().stored == 6


def test_what_compaction_leaves_is_passed_and_the_lag_reaches_0(broker, pipelines):
    """Partition 0 gets gaps. Partition 1 is emptied, down to the record of a control batch."""
    eager = {"max_compaction_lag_ms": 100, "delete_retention_ms": 0, "segment_ms": 100}
    topic = broker.topic(2, cleanup_policy="compact", min_cleanable_dirty_ratio=0, **eager)
    broker.send(topic, [point(n % 3, [n, 0, 0]) for n in range(30)], partition=0)
    broker.send(topic, [*points(7, 9), (b"7", None), (b"8", None)], partition=1)

    def begin(producer):
        producer.begin_transaction()
        for partition in 0, 1:
            producer.produce(topic, b"never", b"committed", partition)
        producer.flush(60)

    begin(transactional(broker, f"{topic}-fenced"))
    transactional(broker, f"{topic}-fenced")  # Such an abort marker is emptied, not removed.
    roller = transactional(broker, topic)

    def cleaned():
        time.sleep(0.2)
        begin(roller)  # Only a new record closes a segment, for the cleaner to take.
        roller.abort_transaction(60)
        emptied = (True, 0) in batches_on_disk(broker, f"{topic}-1")
        return emptied and sum(map(len, messages(source(broker, topic)))) == 3

    wait_for(cleaned)
    for client in CLIENTS:
        pipeline = pipelines(input_dim=3)
        assert pipeline.run(source(broker, topic, client)).records == 3
        assert [hit.vector[0] for hit in pipeline.engine.retrieve([0], with_vectors=True)] == [27]
        assert pipeline.offset(topic, 0) > 30 and pipeline.offset(topic, 1) > 4
        assert pipeline.meter.snapshot().lag == 0


@each_client
def test_aborted_records_never_appear_and_markers_hold_no_lag(broker, pipeline, client):
    options = source(broker, broker.topic(), client)
    committed, aborted = (points(0, 3), True), (points(3, 6), False)
    transact(broker, options.topic, aborted, committed, aborted)
    with pipeline.running(options):
        pipeline.wait_until_caught_up(3)
        wait_for(lambda: group_offset(broker, options) == 12)
    assert pipeline.ids() == [0, 1, 2]


@each_client
def test_a_mistyped_topic_gets_a_message_and_is_not_created(broker, pipeline, client):
    topic = broker.topic()
    with pytest.raises(MissingTopicError, match=f"no topic '{topic}x'. Did you mean '{topic}'"):
        pipeline.run(source(broker, f"{topic}x", client))
    assert f"{topic}x" not in broker.admin.list_topics()


def test_a_wrong_password_ends_the_run(broker, pipeline):
    login = SaslOptions(username=USER, password="wrong")
    address = broker.addresses["SASL_PLAINTEXT"]
    with pytest.raises(KafkaError, match="refused the login"):
        pipeline.run(source(broker, broker.topic(), bootstrap_servers=address, sasl=login))


def test_the_majority_fixes_input_dim_and_the_stray_first_record_is_kept(broker, pipelines):
    topic, pipeline = broker.topic(), pipelines(metric="cosine")
    strays = [(b"gone", None), point("short", [1, 2]), point("zero", [0, 0, 0])]
    broker.send(topic, [*strays, *points(0, 3)], linger_ms=100)
    pipeline.run(source(broker, topic))
    assert pipeline.ids() == [0, 1, 2]
    assert [letter["key"] for letter in pipeline.letters()] == ["short", "zero"]


def rewrite_position(pipeline, topic, *, keep=None, **changes):
    key = f"kafka:{topic}[0]"
    position = pipeline.engine.positions[key] | changes
    pipeline.engine.write(empty_batch(positions={key: {k: position[k] for k in keep or position}}))


@each_client
def test_a_released_position_resumes_and_a_log_that_has_forked_is_reported(
    broker, pipeline, client
):
    """tests/failover has a real election. Here the position claims records that Kafka lacks."""
    options = source(broker, broker.topic(), client)
    broker.send(options.topic, points(0, 3))
    pipeline.run(options)
    rewrite_position(pipeline, options.topic, keep=("offset", "topic_id"))
    broker.send(options.topic, points(3, 5))
    assert pipeline.run(options).stored == 2
    rewrite_position(pipeline, options.topic, offset=9)
    with pipeline.running(options):
        wait_for(lambda: gaps_of(pipeline))
        broker.send(options.topic, points(5, 11))
        pipeline.wait_until_caught_up(11)
    assert gaps_of(pipeline) == [(5, 9, "truncated")]
    assert pipeline.meter.snapshot().records == 11


@each_client
def test_a_stop_longer_than_tombstones_are_kept_is_reported(broker, pipeline, client, caplog):
    topic = broker.topic(cleanup_policy="compact", delete_retention_ms=60_000)
    options = source(broker, topic, client)
    broker.send(topic, points(0, 3))
    pipeline.run(options)
    rewrite_position(pipeline, topic, current_at=time.time() - 61)
    with pipeline.running(options):  # Nothing was missed, and the idle position is kept current.
        wait_for(
            lambda: pipeline.engine.positions[f"kafka:{topic}[0]"]["current_at"] > time.time() - 9
        )
    assert gaps_of(pipeline) == []
    rewrite_position(pipeline, topic, current_at=time.time() - 61)
    broker.send(topic, [(b"0", None), *points(3, 4)])
    pipeline.run(options)
    assert gaps_of(pipeline) == [(3, 5, "compacted")]
    assert pipeline.meter.snapshot().gaps == 1
    for text in caplog.text, call("status", "--store", pipeline.path).stdout:
        assert "offsets 3 to 4 waited for longer than delete.retention.ms" in text


def test_stores_and_relays_wait_for_a_broker_that_is_down(pipelines, tmp_path, caplog):
    broker = Broker(tmp_path / "kafka").start()
    with ExitStack() as stack:
        stack.callback(broker.stop)
        topic, sinks = broker.topic(), {client: broker.topic() for client in CLIENTS}
        broker.send(topic, points(0, 5))
        stores, relays = [], []

        def start_stores():
            for client in CLIENTS:
                stores.append(pipelines(input_dim=3))
                stack.enter_context(stores[-1].running(source(broker, topic, client)))

        def all_are(state, records=None):
            figures = [meter.snapshot() for meter in (*relays, *(s.meter for s in stores))]
            return all(now.state == state and records in (None, now.records) for now in figures)

        start_stores()
        for client, sink in sinks.items():
            relays.append(SourceMeter())
            quick = {"session.timeout.ms": 4000}
            options = source(broker, topic, client, group=client, client_options=quick)
            settings = options, SinkOptions(topic=sink), ProjectionOptions(input_dim=3, seed=1)
            stack.enter_context(in_background(relay, *settings, meter=relays[-1]))
        wait_for(lambda: all_are("running", 5))
        broker.stop()
        start_stores()
        wait_for(lambda: all_are("unreachable"))
        assert stores[0].engine.search([1, 2, 48], 1)[0].id == 0
        broker.start()
        broker.send(topic, points(5, 9))
        wait_for(lambda: all_are("running", 9))
        assert [store.ids() for store in stores] == [list(range(9))] * 4
        for sink in sinks.values():
            wait_for(lambda sink=sink: [int(r.key) for r in broker.read(sink)] == list(range(9)))
        assert caplog.text.count("cannot be reached") >= 6
