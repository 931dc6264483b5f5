"""No name that a release offered may go. See README.md in this folder."""

from pathlib import Path

import pytest

from tests.support.names import GROUPS, shard_names


def assert_kept(group, present):
    files = Path(__file__).parent.glob("*/names.txt")
    lines = (line.partition(": ") for file in files for line in file.read_text().splitlines())
    released = {name for label, _, name in lines if label == group}
    assert released
    gone = sorted(released - set(present))
    assert not gone, "Users rely on these released names, so bring them back:\n" + "\n".join(gone)


@pytest.mark.parametrize("group", GROUPS)
def test_no_released_name_is_gone(group, tmp_path):
    assert_kept(group, GROUPS[group](tmp_path))


def test_no_released_name_of_kafka_or_a_shard_is_gone(broker, tmp_path):
    assert_kept("shard", shard_names(tmp_path, broker))
