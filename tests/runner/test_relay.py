"""Topic to topic, exactly once, on real Kafka."""

import json
import signal
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import numpy as np
import pytest
from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError as LibraryError

from jlstream import Projection
from jlstream.errors import InputError, OptionError
from jlstream.kafka.errors import KafkaError, MissingTopicError
from jlstream.kafka.options import SinkOptions
from jlstream.options import ProjectionOptions
from jlstream.runner.relay import relay
from jlstream.sources.dead_letters.limit import RejectLimitError
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions
from tests.support.broker import wait_for
from tests.support.command import JLSTREAM
from tests.support.stream import CLIENTS, each_client, point, source

MAP = {"input_dim": 24, "dim": 8, "seed": 7}
PROJECTION = Projection("hadamard", **MAP)
VECTORS = np.random.default_rng(0).normal(size=(50_000, 24)).astype(np.float32)


def relay_all(options, sink, **settings):
    return relay(options, sink, ProjectionOptions(**MAP), until_idle=True, **settings)


def message(number, **payload):
    return point(number, VECTORS[number].tolist(), **payload)


def read_settled(broker, topic, count):
    """A transaction's markers reach the partitions a moment after it commits."""
    return wait_for(lambda: len(records := broker.read(topic)) >= count and records)


@each_client
def test_keys_payloads_order_tombstones_and_letters_are_kept(broker, client):
    options, sink = source(broker, broker.topic(), client), SinkOptions(topic=broker.topic())
    letters, meter = DeadLetterOptions(topic=f"{sink.topic}-dead"), SourceMeter()
    bad = [point("short", [1]), point("huge", [3e38] * 24)]
    sent = [(b"other", message(0, colour="red")[1]), message(1), *bad, (b"1", None), message(1)]
    broker.send(options.topic, [*sent, *map(message, range(2, 60))])
    summary = relay_all(options, sink, dead_letters=letters, meter=meter)
    assert (summary.stored, summary.deleted, summary.rejected) == (61, 1, 2)
    records, one = read_settled(broker, sink.topic, 62), PROJECTION(VECTORS[1]).tobytes()
    assert [(r.key, r.value) for r in records[:4]] == [
        *((b"other", PROJECTION(VECTORS[0]).tobytes()), (b"1", one), (b"1", None), (b"1", one))
    ]
    assert json.loads(dict(records[0].headers)["jlstream.payload"]) == {"colour": "red"}
    marks = {dict(record.headers)["jlstream.fingerprint"].decode() for record in records}
    assert marks == {PROJECTION.fingerprint}
    assert sorted((r.key, r.value) for r in read_settled(broker, letters.topic, 2)) == sorted(bad)
    now = meter.snapshot()
    assert (now.records, now.rejected) == (62, 2)
    assert 0 < now.distortion["outside"] < 1
    assert relay_all(options, sink, dead_letters=letters).records == 0


def test_json_is_what_the_qdrant_connector_asks_for(broker):
    options = source(broker, broker.topic())
    sink = SinkOptions(topic=broker.topic(), format="json", collection="things")
    broker.send(options.topic, [message(5, colour="red")])
    relay_all(options, sink)
    [record] = read_settled(broker, sink.topic, 1)
    sent = json.loads(record.value)
    assert np.float32(sent.pop("vector")).tobytes() == PROJECTION(VECTORS[5]).tobytes()
    assert sent == {"collection_name": "things", "id": 5, "payload": {"colour": "red"}}


def test_a_relay_needs_a_seed_and_its_sink(broker):
    options = source(broker, broker.topic())
    with pytest.raises(OptionError, match=r"projection\.seed"):
        relay(options, SinkOptions(topic="any"), ProjectionOptions(input_dim=3))
    with pytest.raises(MissingTopicError, match="no topic 'no-such-sink'"):
        relay_all(options, SinkOptions(topic="no-such-sink"))


@each_client
def test_a_sink_that_refuses_a_record_is_named(broker, client):
    options, sink = source(broker, broker.topic(), client), broker.topic(max_message_bytes=1000)
    broker.send(options.topic, [message(0, text="x" * 2000)])
    with pytest.raises(KafkaError, match=rf"(?i)writing to '{sink}'.*too.?large"):
        relay_all(options, SinkOptions(topic=sink))


def test_a_relay_past_the_end_of_its_topic_is_told_of_its_group(broker):
    options = source(broker, broker.topic())

    def committed():
        with suppress(LibraryError):
            offsets = {TopicPartition(options.topic, 0): OffsetAndMetadata(50)}
            broker.admin.alter_group_offsets(options.group, offsets)
            return broker.admin.list_group_offsets(options.group)[options.group]

    wait_for(committed)
    with pytest.raises(KafkaError, match=r"ends at 0, before 50.* a new source\.group"):
        relay_all(options, SinkOptions(topic=broker.topic()))


def test_a_run_of_rejects_stops_a_relay_before_them(broker, tmp_path):
    options, sink = source(broker, broker.topic()), SinkOptions(topic=broker.topic())
    broker.send(options.topic, [message(0), *(point(n, [1]) for n in range(5))], linger_ms=50)
    letters = DeadLetterOptions(path=tmp_path / "letters", stop_after=5)
    with pytest.raises(RejectLimitError, match="1 value, expected 24"):
        relay_all(options, sink, dead_letters=letters)
    summary = relay_all(options, sink, dead_letters=replace(letters, stop_after=6))
    assert (summary.stored, summary.rejected, len(broker.read(sink.topic))) == (0, 5, 1)
    assert len(letters.path.read_text().splitlines()) == 5


@pytest.mark.parametrize("format", ["float32", "json"])
def test_an_index_reads_projected_records(broker, pipelines, format):
    options, sink = source(broker, broker.topic()), SinkOptions(topic=broker.topic(), format=format)
    broker.send(options.topic, [*(message(n, n=n) for n in range(30)), (b"4", None)])
    relay_all(options, sink)
    read_settled(broker, sink.topic, 31)
    pipeline = pipelines(keep_originals=False, **MAP)
    pipeline.run(source(broker, sink.topic, format=format))
    assert pipeline.ids() == [n for n in range(30) if n != 4]
    [hit] = pipeline.engine.search(VECTORS[9], 1)
    assert (hit.id, hit.score, json.loads(hit.payload)) == (9, pytest.approx(0, abs=1e-5), {"n": 9})


def test_an_index_refuses_another_map(broker, pipelines):
    options = source(broker, broker.topic(), format="float32")

    def send(number, fingerprint):
        record = str(number).encode(), PROJECTION(VECTORS[number]).tobytes()
        broker.send(
            options.topic, [record], headers=[("jlstream.fingerprint", fingerprint.encode())]
        )

    send(0, PROJECTION.fingerprint)
    other = pipelines(keep_originals=False, **MAP | {"seed": 8})
    with pytest.raises(InputError, match=f"another map .*{PROJECTION.fingerprint}"):
        other.run(options)
    with pytest.raises(InputError, match="keep_originals: false"):
        pipelines(**MAP).run(options)
    send(1, other.engine.projection.fingerprint)
    send(2, PROJECTION.fingerprint)
    right = pipelines(keep_originals=False, **MAP)
    right.run(options)
    assert (other.ids(), right.ids()) == ([], ["0", "2"])
    assert "another map" in right.letters()[0]["cause"]


def members(broker, group):
    with suppress(LibraryError):
        described = broker.admin.describe_groups([group])[group]
        return len(described["members"]) if described["group_state"] == "Stable" else None


def test_three_relays_one_killed_and_one_added_deliver_exactly_once(broker, tmp_path):
    """Both clients are in the one group, so each takes over from the dead relay."""
    topic, sink = broker.topic(6), broker.topic(6)
    quick = {"session.timeout.ms": 4000, "transaction.timeout.ms": 5000}
    reading = {"bootstrap_servers": broker.address, "topic": topic, "format": "float32"}
    reading |= {"group": topic, "client_options": quick}
    for client in CLIENTS:
        config = {
            "source": reading | {"client": client},
            "projection": MAP,
            "sink": {"topic": sink},
        }
        (tmp_path / f"{client}.yaml").write_text(json.dumps(config))
    with ExitStack() as stack:
        producer = stack.enter_context(closing(KafkaProducer(bootstrap_servers=broker.address)))
        sent = []

        def start(client):
            process = subprocess.Popen([*JLSTREAM, "run", f"{client}.yaml"], cwd=tmp_path)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        def stream_until(condition):
            def step():
                for number in range(len(sent), len(sent) + 20):
                    sent.append(number)
                    producer.send(topic, VECTORS[number].tobytes(), b"key-%d" % (number % 97))
                return condition()

            wait_for(step)

        def freeze_in_a_transaction(process):
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.3)  # The others end their transactions meanwhile.
            listed = broker.admin.list_transactions(state_filters=["Ongoing"]).values()
            if any(each.transactional_id.startswith(topic) for some in listed for each in some):
                return True
            process.send_signal(signal.SIGCONT)
            return False

        relays = [start(client) for client in (CLIENTS[0], *CLIENTS)]
        wait_for(lambda: members(broker, topic) == 3)
        stream_until(lambda: len(sent) > 400)
        stream_until(
            lambda: time.sleep(0.1 + len(sent) % 900 / 20_000) or freeze_in_a_transaction(relays[0])
        )
        relays.pop(0).kill()
        stream_until(lambda: members(broker, topic) == 2)
        relays.append(start(CLIENTS[1]))
        stream_until(lambda: members(broker, topic) == 3)
        joined = len(sent)
        stream_until(lambda: len(sent) > joined + 400)
        producer.flush()
        wait_for(lambda: len(broker.read(sink)) >= len(sent) or time.sleep(0.5))
        for process in relays:
            process.terminate()
        assert [process.wait(60) for process in relays] == [0, 0, 0]
    records, expected = broker.read(sink), PROJECTION(VECTORS[: len(sent)])
    assert len(records) == len(sent)
    for key in range(97):
        values = [record.value for record in records if record.key == b"key-%d" % key]
        assert values == [row.tobytes() for row in expected[key::97]]
