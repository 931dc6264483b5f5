"""What the rest of the package asks of a Kafka client library. Its faults are in `errors`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

Headers = Sequence[tuple[str, bytes | None]]

REQUEST_SECONDS = 10
TRANSACTION_SECONDS = 20
"""How long a dead relay's open transaction can hold up readers."""
SESSION_SECONDS = 20
"""How long a dead relay keeps its partitions. Its open transaction ends at the same time."""
DELIVERY_SECONDS = 120
"""How long a record outside a transaction is sent again: the default of Kafka's own producer."""
NO_EPOCH = -1


class Partition(NamedTuple):
    """One partition of one topic."""

    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class EpochOffset(NamedTuple):
    """The next offset to read, and the leader epoch of the record before it.

    By the epoch, a leader can tell whether its log still has that record (Kafka's KIP-320).
    """

    offset: int
    leader_epoch: int = NO_EPOCH


class KafkaRecord(NamedTuple):
    """A record as read. A library's own type will do, if it has these attributes."""

    key: bytes | None
    value: bytes | None
    topic: str
    partition: int
    offset: int
    headers: Headers = ()
    timestamp: int = -1
    """In milliseconds, or -1."""
    leader_epoch: int = NO_EPOCH


OutgoingRecord = tuple[bytes | None, bytes | None, Headers]
"""A record to write: key, value and headers."""


@dataclass(frozen=True)
class TopicMetadata:
    """A topic at one moment."""

    topic_id: str
    starts: Mapping[int, int]
    ends: Mapping[int, int]
    """One past the last offset that a `read_committed` reader can reach."""
    time: float = field(compare=False)
    """When Kafka was asked, in seconds since 1970."""
    delete_retention: float | None = None
    """The seconds for which tombstones are kept, if the topic is known to be compacted."""


@dataclass(frozen=True)
class GroupMembership:
    """A place in a consumer group. With `instance_id` it is static."""

    group: str
    instance_id: str | None = None
    client_id: str = "jlstream"


@dataclass(frozen=True, eq=False)
class Assignment:
    """The partitions that one rebalance gave to a member. Compare them with `is`."""

    partitions: frozenset[int]


class Admin(Protocol):
    """Questions and changes beside the flow of records."""

    def topics(self) -> Collection[str]:
        """Return the name of every topic that the login may see."""

    def describe(self, topic: str) -> TopicMetadata:
        """Describe a topic, without creating it."""

    def create(self, topic: str, partitions: int) -> None:
        """Make a topic, unless it exists."""

    def settings(self, topic: str) -> Mapping[str, str]:
        """Return a topic's configuration, such as "retention.ms"."""

    def commit(self, group: str, offsets: Mapping[Partition, int]) -> None:
        """Set the offsets of a group that has no members."""

    def close(self) -> None: ...


class Consumer(Protocol):
    """Reads the committed records of partitions, from the offsets it is given and no others."""

    assignment: Assignment | None
    """A member's partitions; None during a rebalance, and outside a group. It changes only
    within `poll`, which then drops every position: call `read_from` again."""

    def read_from(self, offsets: Mapping[Partition, EpochOffset]) -> None:
        """Start, or move, the reading of these partitions. Others go on as they were.

        If a log has forked before its offset, now or later, `poll` or `positions` raises
        TruncatedError.
        """

    def poll(self, limit: int, seconds: float) -> list[KafkaRecord]:
        """Return up to `limit` records, waiting no longer than `seconds` for the first."""

    def positions(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        """Return what to read next, past any markers and gaps, where a fetch has been answered."""

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, EpochOffset]:
        """Return the group's offsets where it has any, once open transactions are decided."""

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Set the group's offsets as a member, without waiting or reporting failure."""

    def generation(self) -> object:
        """Return the proof of membership that `Producer.commit` takes."""

    def close(self) -> None: ...


class Producer(Protocol):
    """Writes records, placing keys in partitions as Kafka's Java client does."""

    def send(self, topic: str, records: Sequence[OutgoingRecord]) -> None:
        """Queue records. A transactional producer adds them to its transaction."""

    def flush(self) -> None:
        """Return once the brokers have all that was sent, or raise."""

    def commit(self, offsets: Mapping[Partition, EpochOffset], generation: object) -> None:
        """Commit what was sent and flushed, together with a group's offsets."""

    def close(self) -> None: ...
