"""`jlstream run`, `init` and `replay` on real Kafka, with the example configs where they fit."""

import json
import os
import re

import numpy as np
import pytest
from kafka import TopicPartition

from jlstream import Projection
from jlstream.config import load_config
from tests.support.broker import free_ports, wait_for
from tests.support.cli import running, search, status, write_config
from tests.support.command import jlstream
from tests.support.needs import ROOT

POINTS = "/collections/embeddings/points"


def messages(vectors, field="vector", start=0):
    numbered = enumerate(np.asarray(vectors).tolist(), start)
    return [(b"%d" % n, json.dumps({field: vector}).encode()) for n, vector in numbered]


def metrics(http):
    lines = (line for line in http.get("/metrics").text.splitlines() if line[0] != "#")
    return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}


def test_the_example_follows_a_topic_serves_it_and_resumes(broker, tmp_path, monkeypatch):
    topic, store, config = broker.topic(2), tmp_path / "s", ROOT / "configs" / "kafka.yaml"
    monkeypatch.setenv("KAFKA_BOOTSTRAP_SERVERS", broker.address)
    monkeypatch.setenv("KAFKA_TOPIC", topic)
    monkeypatch.setenv("JLSTREAM_STORE", str(store))
    monkeypatch.setenv("JLSTREAM_PORT", "0")
    vectors = np.random.default_rng(0).normal(size=(60, 8))
    broker.send(topic, messages(vectors[:50]))
    write = {"points": [{"id": 1, "vector": [1] * 8}]}
    with running(tmp_path, "run", config) as run, run.client() as http:
        wait_for(lambda: http.get("/readyz").status_code == 200 and status(store)["count"] == 50)
        assert search(store, vectors[[7]])[0][0]["id"] == "7"
        assert "Kafka" in http.put(POINTS, json=write).json()["status"]["error"]
        wait_for(lambda: "running, lag 0" in jlstream("status", "--store", store).stdout)
        assert run.stop() == 0
    broker.send(topic, [*messages(vectors[50:], start=50), (b"7", None), (b"x", b"{oops")])
    done = jlstream("run", config, "--until-idle")
    assert "Caught up, after 12 records." in done.stderr
    assert "Stored 10 records, deleted 1, rejected 1." in done.stderr
    found = status(store)
    assert (found["count"], found["rejected"]) == (59, 1)
    broker.send(topic, [(b"y", b"{held back until the run ends")])
    assert "Caught up, after 1 record." in jlstream("run", config, "--until-idle").stderr

    alone = write_config(tmp_path, store={"path": store}, server={"port": 0})
    with running(tmp_path, "run", alone) as run, run.client() as http:
        assert "Kafka" in http.put(POINTS, json=write).json()["status"]["error"]


def test_init_check_and_replay_after_a_mend(broker, tmp_path):
    topic, store = broker.topic(), tmp_path / "s"
    broker.send(topic, [*messages(np.eye(3)), *messages([[1, 1, 1]], "numbers", start=3)])
    config = tmp_path / "c.yaml"
    flags = ["--bootstrap-servers", broker.address, "--store", store, "-o", config]
    jlstream("init", "--topic", topic, *flags)
    assert load_config(config).projection.input_dim == 3
    checked = jlstream("run", config, "--check").stdout
    assert "3 good of the first 4 records" in checked
    assert f"rejected {topic}[0]@3" in checked
    assert not store.exists()

    config.write_text(config.read_text().replace("port: 6333", "port: 0"))
    jlstream("run", config, "--until-idle")
    config.write_text(config.read_text().replace("source:", "source:\n  vector_field: numbers"))
    assert jlstream("replay", config).stdout == "Stored 1 record.\n"
    assert status(store)["count"] == 4


def test_the_example_relay_feeds_an_index(broker, tmp_path):
    topic, sink = broker.topic(), broker.topic()
    vectors = np.random.default_rng(0).normal(size=(20, 768)).astype(np.float32)
    broker.send(topic, messages(vectors))
    environment = os.environ | {
        "KAFKA_BOOTSTRAP_SERVERS": broker.address,
        "KAFKA_TOPIC": topic,
        "KAFKA_GROUP": topic,
        "KAFKA_SINK_TOPIC": sink,
        "KAFKA_REJECTED_TOPIC": f"{topic}-rejected",
        "JLSTREAM_SEED": "8675309123",
    }
    config = ROOT / "configs" / "relay.yaml"
    assert f"{sink} exists" in jlstream("run", config, "--check", env=environment).stdout
    log = jlstream("run", config, "--until-idle", env=environment).stderr
    assert "Caught up, after 20 records." in log
    assert "Relayed 20 records" in log
    assert "8675309123" not in log
    projection = {"input_dim": 768, "dim": 256, "seed": 8675309123}
    relayed = b"".join(record.value for record in broker.read(sink))
    assert relayed == Projection(**projection)(vectors).tobytes()

    source = {"bootstrap_servers": broker.address, "topic": sink, "format": "float32"}
    store = {"path": tmp_path / "s"}
    index = write_config(tmp_path, source=source, projection=projection, store=store)
    assert "keep_originals: false" in jlstream("run", index, "--check", expect=1).stderr
    store["keep_originals"] = False
    index = write_config(tmp_path, source=source, projection=projection, store=store)
    jlstream("run", index, "--until-idle")
    assert search(store["path"], vectors[[4]])[0][0]["id"] == "4"


def test_a_relay_serves_its_monitor_and_metrics(broker, tmp_path):
    topic = broker.topic()
    vectors = np.random.default_rng(0).normal(size=(200, 32))
    broker.send(topic, [*messages(vectors[:1, :3]), *messages(vectors)])
    config = write_config(
        tmp_path,
        source={"bootstrap_servers": broker.address, "topic": topic, "group": topic},
        projection={"input_dim": 32, "dim": 16, "seed": 1},
        sink={"topic": broker.topic()},
        dead_letters={"path": tmp_path / "letters.jsonl"},
        server={"port": 0},
    )
    outside = 'jlstream_distortion_outside{pairs="random"}'
    with running(tmp_path, "run", config) as run, run.client() as http:
        wait_for(lambda: (now := metrics(http))["jlstream_records_total"] == 200 and outside in now)
        wait_for(lambda: http.get("/readyz").status_code == 200)
        now = metrics(http)
        assert (now["jlstream_rejected_total"], now["jlstream_lag_records"]) == (1, 0)
        assert 0 < now[outside] < 1
        assert run.stop() == 0


def test_a_gap_shows_in_the_log_in_status_and_in_metrics(broker, tmp_path):
    topic, store = broker.topic(), tmp_path / "s"
    source = {"bootstrap_servers": broker.address, "topic": topic}
    config = write_config(tmp_path, source=source, store={"path": store}, server={"port": 0})
    broker.send(topic, messages(np.eye(3)))
    jlstream("run", config, "--until-idle")
    broker.send(topic, messages(np.eye(3), start=3))
    broker.admin.delete_records({TopicPartition(topic, 0): 5})
    with running(tmp_path, "run", config) as run, run.client() as http:
        wait_for(lambda: metrics(http)["jlstream_gaps_total"] == 1)
        run.logged("offsets 3 to 4 expired")
        assert re.search(rf"(?i)gap.*{topic}", jlstream("status", "--store", store).stdout)


@pytest.mark.parametrize("flag", ["--check", "--until-idle"])
def test_a_mistyped_topic_is_named(broker, tmp_path, flag):
    source = {"bootstrap_servers": broker.address, "topic": "no-such-topic"}
    config = write_config(tmp_path, source=source, store={"path": tmp_path / "s"})
    assert "no-such-topic" in jlstream("run", config, flag, expect=1).stderr.splitlines()[-1]


def test_with_the_broker_down_check_fails_and_run_waits(tmp_path):
    [port] = free_ports(1)
    source = {"bootstrap_servers": f"127.0.0.1:{port}", "topic": "t"}
    config = write_config(tmp_path, source=source, store={"path": tmp_path / "s"})
    with running(tmp_path, "run", config) as run:
        assert f"127.0.0.1:{port}" in jlstream("run", config, "--check", expect=1).stderr
        run.logged("Retrying")
        assert run.stop() == 0
