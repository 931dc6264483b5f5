"""Under a kafka-python whose private names have changed, jlstream warns and goes on."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import kafka
import pytest
import yaml

from jlstream.kafka.clients.kafka_python_connection import library_api
from jlstream.kafka.clients.kafka_python_private import PrivateApi
from tests.support.broker import wait_for
from tests.support.cli import status
from tests.support.command import jlstream
from tests.support.stream import points, transact

WARNING = "only its public interface is used"
PRIVATE_NAMES = (
    *("_fetcher", "PartitionRecords", "_unpack_records", "_is_batch_aborted", "_maybe_uncompress"),
    *("_build_transport", "_sock_recv", "_transaction_manager", "_last_error", "force_close"),
)


def release_without(names, folder, monkeypatch):
    """Give child processes a working copy of kafka-python in which `names` are renamed."""
    copy = shutil.copytree(Path(kafka.__file__).parent, folder / "release" / "kafka")
    pattern = re.compile(rf"\b({'|'.join(names)})\b")
    for path in copy.rglob("*.py"):
        renamed, count = pattern.subn(r"\1_renamed", path.read_text())
        if count:
            path.write_text(renamed)
    monkeypatch.setenv("PYTHONPATH", str(copy.parent), prepend=os.pathsep)


def test_the_installed_release_fits():
    assert isinstance(library_api(), PrivateApi)


@pytest.mark.parametrize("name", PRIVATE_NAMES)
def test_a_renamed_name_is_found_before_any_connection(name, tmp_path, monkeypatch):
    release_without([name], tmp_path, monkeypatch)
    script = f"from {library_api.__module__} import library_api; print(library_api())"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "PublicApi" in done.stdout
    assert WARNING in done.stderr


def test_a_store_and_a_relay_take_each_committed_record_once(broker, tmp_path, monkeypatch):
    release_without(PRIVATE_NAMES, tmp_path, monkeypatch)
    topic, sink, config = broker.topic(), broker.topic(), tmp_path / "config.yaml"
    transact(broker, topic, (points(0, 20), True), (points(20, 30), False), (points(30, 40), True))
    source = {"topic": topic, "bootstrap_servers": broker.address, "group": topic}
    relay = {"sink": {"topic": sink}, "projection": {"input_dim": 3, "dim": 2, "seed": 1}}
    for sections in relay, relay, {"store": {"path": str(tmp_path / "store")}}:
        config.write_text(yaml.safe_dump({"source": source} | sections))
        assert jlstream("run", config, "--until-idle").stderr.count(WARNING) == 1
    assert status(tmp_path / "store")["count"] == 30
    relayed = wait_for(lambda: broker.read(sink))
    assert [int(record.key) for record in relayed] == [*range(20), *range(30, 40)]
