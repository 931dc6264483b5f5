"""One store that follows several topics, on real Kafka."""

import json
from dataclasses import replace

import pytest

from jlstream.config import load_config
from jlstream.errors import JlstreamError
from jlstream.kafka.errors import MissingTopicError
from jlstream.kafka.one_pass import messages
from tests.support.broker import wait_for
from tests.support.cli import write_config
from tests.support.stream import CLIENTS, each_client, points, source


@each_client
def test_each_topic_of_a_list_has_its_own_position(broker, pipeline, client):
    first, second = broker.topic(), broker.topic(2)
    broker.send(first, points(0, 3))
    broker.send(second, [*points(3, 5), (b"bad", b"{")], partition=1)
    options = source(broker, first, client)
    pipeline.run(options)
    truncate = {"op": "t", "before": None, "after": None, "source": {"table": "first"}}
    broker.send(first, [(None, json.dumps(truncate).encode()), *points(5, 6)])
    both = replace(options, topic=(first, second))
    assert pipeline.run(both).stored == 3
    assert pipeline.ids() == list(range(6))
    assert (pipeline.offset(first), pipeline.offset(second, 1)) == (5, 3)
    causes = {letter["place"]: letter["cause"] for letter in pipeline.letters()}
    assert causes.keys() == {f"{first}[0]@3", f"{second}[1]@2"}
    assert "other topics" in causes[f"{first}[0]@3"]
    assert sum(map(len, messages(both))) == 8
    with pytest.raises(MissingTopicError, match=f"no topic '{second}x'"):
        list(messages(replace(options, topic=(first, f"{second}x"))))


def test_a_pattern_follows_topics_as_they_come_and_go(broker, pipelines, caplog):
    stem = broker.topic()
    broker.send(stem, points(90, 91))  # Only a whole name matches.
    stores = [pipelines(input_dim=3) for _ in CLIENTS]
    one, other = (source(broker, (), c, topic_pattern=rf"{stem}\.\w", group=stem) for c in CLIENTS)
    with pytest.raises(MissingTopicError, match="no topic whose whole name matches"):
        list(messages(one))
    broker.send(broker.topic(name=f"{stem}.a"), points(0, 2))
    with stores[0].running(one), stores[1].running(other):
        for store in stores:
            store.wait_until_caught_up(2)
        broker.send(broker.topic(name=f"{stem}.b"), points(2, 4))
        for store in stores:
            store.wait_until_caught_up(4)
        broker.admin.delete_topics([f"{stem}.a"])
        wait_for(lambda: caplog.text.count(f"{stem}.a was deleted") == 2)
        broker.send(f"{stem}.b", points(4, 5))
        for store in stores:
            store.wait_until_caught_up(5)
    assert [store.meter.snapshot().records for store in stores] == [5, 5]


RELAY = {"sink": {"topic": "out"}, "store": None, "projection": {"input_dim": 3, "seed": 1}}


@pytest.mark.parametrize(
    ("topics", "sections", "fault"),
    [
        ({"topic": []}, {}, "source.topic is missing"),
        ({"topic": ["a", "b c"]}, {}, "source.topic is 'b c'"),
        ({"topic": "a", "topic_pattern": "a"}, {}, "topic_pattern is set beside"),
        ({"topic_pattern": "*.a"}, {}, "topic_pattern is not a regular expression"),
        ({"topic_pattern": "a.*"}, {"dead_letters": {"topic": "a-bad"}}, "the source's topic"),
        ({"topic": ["a", "b"], "group": "g"}, RELAY, "source.topic stands for several"),
        ({"topic_pattern": "a"}, {"cluster": {"group": "g", "node": "n"}}, "stands for several"),
    ],
)
def test_what_cannot_work_is_refused_at_its_line(tmp_path, topics, sections, fault):
    given = {"source": topics, "store": {"path": "data"}} | sections
    config = write_config(tmp_path, **{name: keys for name, keys in given.items() if keys})
    with pytest.raises(JlstreamError, match=rf"config.yaml:\d+: .*{fault}"):
        load_config(config)
