"""Whether a source is being read, and how far behind. Files report in Kafka's terms too."""

from dataclasses import dataclass
from typing import Literal

SourceState = Literal["starting", "running", "unreachable", "stopped"]


@dataclass(frozen=True)
class SourceStatus:
    """Where a source stands."""

    state: SourceState = "starting"
    problem: str | None = None
    """Why the source is unreachable."""
    lag: int | None = None
    """Offsets yet to read; while unreachable, those known to wait. None for files, or unknown."""
    caught_up: bool = False
