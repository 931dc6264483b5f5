"""The process that reads Kafka and its parent end together."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jlstream.errors import JlstreamError
from tests.support.broker import wait_for
from tests.support.stream import parent_of, reader_of, source


def test_the_reading_process_dies_with_a_killed_parent(broker, tmp_path):
    script = f"""
from pathlib import Path
from jlstream.kafka.options import KafkaOptions
from tests.support.stream import Pipeline
options = KafkaOptions(bootstrap_servers="{broker.address}", topic="{broker.topic()}")
show = lambda done, total: total is None or print("reading", flush=True)
pipeline = Pipeline(Path({json.dumps(str(tmp_path))}) / "s", input_dim=3)
pipeline.run(options, until_idle=False, progress=show)
"""
    root = Path(__file__).parents[2]
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=root, stdout=subprocess.PIPE
    ) as parent:
        try:
            assert parent.stdout.readline() == b"reading\n"
            child = wait_for(lambda: reader_of(parent.pid))
        finally:
            parent.kill()
    wait_for(lambda: parent_of(child) is None)


def test_the_death_of_the_reading_process_is_an_error(broker, pipeline):
    with pipeline.running(source(broker, broker.topic())) as running:
        os.kill(wait_for(lambda: reader_of(os.getpid())), signal.SIGKILL)
        with pytest.raises(JlstreamError, match="ended unexpectedly"):
            running.result(90)
