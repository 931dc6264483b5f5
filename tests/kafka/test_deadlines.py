"""A call that never returns is left behind, and reading and relaying go on. On real Kafka."""

import threading

import pytest

from jlstream.kafka.clients import confluent, deadlines, kafka_python
from jlstream.kafka.options import SinkOptions
from jlstream.kafka.reader import TopicReader
from jlstream.options import ProjectionOptions
from jlstream.runner.relay import relay
from tests.support.broker import wait_for
from tests.support.stream import points, source


@pytest.fixture
def hang_once(monkeypatch):
    """Make the first call of a method wait for the event that is returned, and then go on."""
    release = threading.Event()

    def patch(owner, name):
        real, seconds, call = getattr(owner, name), deadlines.CALL_SECONDS, threading.Lock()

        def method(*arguments):
            if call.acquire(blocking=False):
                del deadlines._OTHER_SECONDS[name]
                release.wait(seconds)
            return real(*arguments)

        monkeypatch.setattr(deadlines, "_OTHER_SECONDS", deadlines._OTHER_SECONDS | {name: 0.3})
        monkeypatch.setattr(owner, name, method)
        return release

    yield patch
    release.set()


def test_a_relay_goes_on_and_a_late_commit_doubles_nothing(broker, hang_once, caplog):
    release = hang_once(confluent.ConfluentProducer, "commit")
    options, sink = source(broker, broker.topic(), "confluent-kafka"), broker.topic()
    broker.send(options.topic, points(0, 5))
    before = set(threading.enumerate())
    relay(options, SinkOptions(topic=sink), ProjectionOptions(input_dim=3, seed=1), until_idle=True)
    assert "`commit` did not return in 0.3 seconds" in caplog.text
    release.set()
    wait_for(lambda: all(t.name != "jlstream-kafka" for t in set(threading.enumerate()) - before))
    assert [int(record.key) for record in wait_for(lambda: broker.read(sink))] == list(range(5))


def test_a_reader_connects_again_and_goes_on_where_it_was(broker, hang_once, caplog, request):
    options, offsets = source(broker, broker.topic()), []
    reader = TopicReader(options, lambda _: {})
    request.addfinalizer(reader.close)

    def read_until(count):
        wait_for(
            lambda: (
                offsets.extend(r.offset for r in reader.read(9, 0).records) or offsets[count - 1 :]
            )
        )

    broker.send(options.topic, points(0, 3))
    read_until(3)
    hang_once(kafka_python.KafkaPythonConsumer, "poll")
    broker.send(options.topic, points(3, 6))
    read_until(6)
    assert offsets == list(range(6))
    assert "`poll` did not return" in caplog.text
