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


@pytest.fixture
def pipelines(tmp_path):
    """Make pipelines, each with a store of its own, and close them afterwards."""
    from tests.support.stream import Pipeline

    made = []

    def make(**settings):
        made.append(Pipeline(tmp_path / f"store-{len(made)}", **settings))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def pipeline(pipelines):
    return pipelines(input_dim=3)


def pytest_make_parametrize_id(val, argname):
    """Bytes can hold a time, as gzip's do, and parallel workers must agree on tests' names."""
    return argname if isinstance(val, bytes) else None
