"""Long tests of faults in Kafka. `make failover` runs them, and `make test` does not."""

import pytest

from tests.support.brokers import ThreeBrokers


@pytest.fixture
def brokers(tmp_path):
    cluster = ThreeBrokers(tmp_path / "kafka")
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.kill()
