"""Where a store stands in each Kafka partition, as kept among its positions."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class PartitionPosition(NamedTuple):
    """The next offset to read, and the incarnation of the topic that it belongs to."""

    offset: int
    topic_id: str


def to_stored(topic: str, positions: Mapping[int, PartitionPosition]) -> dict[str, Any]:
    """Return positions by partition as `Batch.positions`."""
    return {f"kafka:{topic}[{partition}]": at._asdict() for partition, at in positions.items()}


def from_stored(topic: str, stored: Mapping[str, Any]) -> dict[int, PartitionPosition]:
    """Return the positions in `topic` by partition, out of all that a store keeps."""
    pattern = re.compile(rf"kafka:{re.escape(topic)}\[(\d+)\]")
    matches = ((pattern.fullmatch(key), value) for key, value in stored.items())
    return {
        int(match[1]): PartitionPosition(**value) for match, value in matches if match and value
    }
