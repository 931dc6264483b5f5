import json

import numpy as np
import pytest

from tests.support.broker import free_ports
from tests.support.command import jlstream


def test_a_file_goes_to_a_new_topic_bit_for_bit(broker, tmp_path):
    vectors, topic = np.random.default_rng(0).random((50, 4), np.float32), f"{broker.topic()}-new"
    np.save(tmp_path / "a.npy", vectors)
    flags = "--bootstrap-servers", broker.address, "--format", "float32", "--partitions", 3
    done = jlstream("produce", tmp_path / "a.npy", "--topic", topic, "--rate", 500, *flags)
    assert done.stdout == f"Sent 50 records to {topic}.\n"
    records = sorted(broker.read(topic), key=lambda record: int(record.key))
    assert b"".join(record.value for record in records) == vectors.tobytes()
    assert {record.partition for record in records} == {0, 1, 2}


def test_a_config_names_the_topic_and_bad_records_are_told(broker, tmp_path):
    source = {"kind": "kafka", "bootstrap_servers": broker.address, "topic": broker.topic()}
    (tmp_path / "c.yaml").write_text(json.dumps({"source": source, "store": {"path": "s"}}))
    good = {"id": "a", "vector": [1, 2], "payload": {"n": 1}}
    lines = f'{json.dumps(good)}\n{{"id": "b", "vector": [1, null]}}\n'
    done = jlstream("produce", "-", "--config", tmp_path / "c.yaml", input=lines, expect=1)
    assert "rejected 1 record" in done.stderr
    assert [json.loads(record.value) for record in broker.read(source["topic"])] == [good]


@pytest.mark.parametrize(
    ("flags", "message"),
    [((), "--topic"), (("--topic", "a b"), "--topic is 'a b'"), (("--topic", "t"), "be reached")],
)
def test_a_mistake_gets_a_message(tmp_path, flags, message):
    np.save(tmp_path / "a.npy", np.ones((1, 2)))
    nowhere = "--bootstrap-servers", f"127.0.0.1:{free_ports(1)[0]}"
    assert message in jlstream("produce", tmp_path / "a.npy", *nowhere, *flags, expect=1).stderr


def test_a_mistyped_file_is_found_before_any_is_sent(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((1, 2)))
    flags = "--topic", "t", "--bootstrap-servers", f"127.0.0.1:{free_ports(1)[0]}"
    done = jlstream("produce", "a.npy", "b.npy", *flags, expect=1, cwd=tmp_path)
    assert "b.npy: there is no such file" in done.stderr
