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


def pytest_make_parametrize_id(val, argname):
    """Bytes can hold a time, as gzip's do, and parallel workers must agree on tests' names."""
    return argname if isinstance(val, bytes) else None
