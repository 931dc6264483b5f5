"""The ways in which a store can come to differ from its topic, and how each is told."""

from dataclasses import dataclass
from typing import Literal

GapCause = Literal["expired", "truncated", "compacted"]

_FINDINGS: dict[GapCause, str] = {
    "expired": "expired before they were read",
    "truncated": "were read, and then lost by Kafka, as in an unclean leader election",
    "compacted": "waited for longer than delete.retention.ms, so deletes among them may be missed",
}


@dataclass(frozen=True)
class OffsetGap:
    """Offsets from `start` up to but without `end`, in which Kafka lost or removed records."""

    topic: str
    partition: int
    start: int
    end: int
    time: float
    cause: GapCause = "expired"

    @property
    def finding(self) -> str:
        """Such as "offsets 3 to 6 expired before they were read"."""
        return f"offsets {self.start} to {self.end - 1} {_FINDINGS[self.cause]}"
