import os
import shutil

import pytest


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A real Kafka broker, shared by the session: give each test its own topics."""
    from tests.support.broker import Broker

    if home := os.environ.get("JLSTREAM_TEST_BROKER"):
        yield Broker(home)
        return
    started = Broker(tmp_path_factory.mktemp("kafka")).start()
    yield started
    started.kill()
    shutil.rmtree(started.home)
