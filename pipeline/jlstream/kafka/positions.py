"""Where a store stands in each Kafka partition, as kept among its positions."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jlstream.kafka.interface import NO_EPOCH, EpochOffset, Partition

_KEY = re.compile(r"kafka:(.+)\[(\d+)\]")


class PartitionPosition(NamedTuple):
    """The next offset to read, and what tells whether it still means the same.

    Release 0.1.0 stored only the first two fields.
    """

    offset: int
    topic_id: str
    """The incarnation of the topic."""
    leader_epoch: int = NO_EPOCH
    """Of the record before `offset`."""
    current_at: float | None = None
    """When the partition last had nothing left to read, or else when reading it began."""

    @property
    def epoch_offset(self) -> EpochOffset:
        """The part that Kafka knows of."""
        return EpochOffset(self.offset, self.leader_epoch)

    def moved(self, offset: int, leader_epoch: int = NO_EPOCH) -> "PartitionPosition":
        """Return another place in the same partition."""
        return PartitionPosition(offset, self.topic_id, leader_epoch, self.current_at)


def to_stored(positions: Mapping[Partition, PartitionPosition]) -> dict[str, Any]:
    """Return positions as `Batch.positions`."""
    return {f"kafka:{partition}": at._asdict() for partition, at in positions.items()}


def from_stored(stored: Mapping[str, Any]) -> dict[Partition, PartitionPosition]:
    """Return the positions in Kafka, out of all that a store keeps."""
    matches = ((_KEY.fullmatch(key), value) for key, value in stored.items())
    return {
        Partition(match[1], int(match[2])): PartitionPosition(**value)
        for match, value in matches
        if match and value
    }
