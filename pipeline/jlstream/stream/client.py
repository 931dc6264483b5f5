"""What the rest of the package asks of a Kafka client library, and the choice of one.

Every fault of a library comes out as one of the errors here.
"""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple, Protocol, cast

from jlstream.errors import JlstreamError, import_extra
from jlstream.stream.options import KafkaOptions, TlsOptions

Headers = Sequence[tuple[str, bytes | None]]

REQUEST_SECONDS = 10
TRANSACTION_SECONDS = 20
"""How long a dead relay's open transaction can hold up readers."""
SESSION_SECONDS = 20


class KafkaError(JlstreamError):
    """A fault that trying again will not mend."""


class UnreachableError(KafkaError):
    """No answer came. Trying again may work."""


class MissingTopicError(KafkaError):
    """The topic does not exist."""


class OutOfRangeError(KafkaError):
    """A partition does not hold the offset that was asked for."""


class TruncatedError(KafkaError):
    """A partition no longer holds the records that were last read from it."""


class AbortedError(KafkaError):
    """A transaction failed, or may have. Open new clients and resume from the group's offsets."""


class Record(NamedTuple):
    """A record as read. A library's own type will do, if it has these attributes."""

    key: bytes | None
    value: bytes | None
    topic: str
    partition: int
    offset: int
    headers: Headers = ()
    timestamp: int = -1
    """In milliseconds, or -1."""


Outgoing = tuple[bytes | None, bytes | None, Headers]
"""A record to write: key, value and headers."""


@dataclass(frozen=True)
class Survey:
    """A topic at one moment."""

    topic_id: str
    starts: Mapping[int, int]
    ends: Mapping[int, int]
    """One past the last offset that a `read_committed` reader can reach."""


@dataclass(frozen=True)
class Membership:
    """A place in a consumer group. With `instance_id` it is static."""

    group: str
    instance_id: str | None = None
    client_id: str = "jlstream"


@dataclass(frozen=True, eq=False)
class Share:
    """The partitions that one rebalance gave to a member. Compare shares with `is`."""

    partitions: frozenset[int]


class Admin(Protocol):
    """Questions and changes beside the flow of records."""

    def survey(self, topic: str) -> Survey:
        """Describe a topic, without creating it."""

    def create(self, topic: str, partitions: int) -> None:
        """Make a topic, unless it exists."""

    def settings(self, topic: str) -> Mapping[str, str]:
        """Return a topic's configuration, such as "retention.ms"."""

    def commit(self, group: str, topic: str, offsets: Mapping[int, int]) -> None:
        """Set the offsets of a group that has no members."""

    def close(self) -> None: ...


class Consumer(Protocol):
    """Reads the committed records of one topic, from the offsets it is given and no others."""

    share: Share | None
    """A member's partitions; None during a rebalance, and outside a group. It changes only
    within `poll`, which then drops every position: call `read_from` again."""

    def read_from(self, offsets: Mapping[int, int]) -> None:
        """Start, or move, the reading of these partitions. Others go on as they were."""

    def poll(self, limit: int, seconds: float) -> list[Record]:
        """Return up to `limit` records, waiting no longer than `seconds` for the first."""

    def position(self, partition: int) -> int:
        """Return the next offset to read, which is past any markers and gaps seen so far."""

    def committed(self, partitions: Collection[int]) -> dict[int, int]:
        """Return the group's offsets where it has any, once open transactions are decided."""

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Set the group's offsets as a member, without waiting or reporting failure."""

    def generation(self) -> object:
        """Return the proof of membership that `Producer.commit` takes."""

    def close(self) -> None: ...


class Producer(Protocol):
    """Writes records, placing keys in partitions as Kafka's Java client does."""

    def send(self, topic: str, records: Iterable[Outgoing]) -> None:
        """Queue records. A transactional producer adds them to its transaction."""

    def flush(self) -> None:
        """Return once the brokers have all that was sent, or raise."""

    def commit(self, topic: str, offsets: Mapping[int, int], generation: object) -> None:
        """Commit what was sent together with a group's offsets in `topic`."""

    def close(self) -> None: ...


class Library(Protocol):
    """A module that adapts one client library."""

    def open_admin(self, options: KafkaOptions) -> Admin: ...

    def open_consumer(
        self, options: KafkaOptions, membership: Membership | None = None
    ) -> Consumer: ...

    def open_producer(
        self, options: KafkaOptions, transactional_id: str | None = None
    ) -> Producer: ...


def library(options: KafkaOptions) -> Library:
    """Return the client library that `options` names."""
    if isinstance(options.tls, TlsOptions):
        options.tls.check_files()
    if options.client == "kafka-python":
        return cast(Library, import_module("jlstream.stream.clients.kafka_python"))
    import_extra("confluent_kafka", extra="confluent", feature="`client: confluent-kafka`")
    return cast(Library, import_module("jlstream.stream.clients.confluent"))


def unreachable(options: KafkaOptions, detail: str) -> UnreachableError:
    """Say that Kafka gave no answer."""
    return UnreachableError(f"Kafka at {options.servers} cannot be reached ({detail})")


def login_refused(options: KafkaOptions, detail: str) -> KafkaError:
    """Say that Kafka turned the login down."""
    user = f" of {options.sasl.username!r}" if options.sasl else ""
    return KafkaError(
        f"Kafka at {options.servers} refused the login{user} ({detail}). "
        "Check the username, password and mechanism in source.sasl."
    )


def tls_refused(options: KafkaOptions, detail: str) -> KafkaError:
    """Say that one side turned the other's certificate down."""
    return KafkaError(
        f"TLS with Kafka at {options.servers} failed ({detail}). Check the files in source.tls."
    )


def missing_topic(options: KafkaOptions, topic: str, existing: Iterable[str]) -> MissingTopicError:
    """Say that a topic does not exist, and which one may have been meant."""
    near = difflib.get_close_matches(topic, list(existing), n=1, cutoff=0.8)
    mend = f"Did you mean {near[0]!r}?" if near else "Check the name, or create the topic."
    return MissingTopicError(f"Kafka at {options.servers} has no topic {topic!r}. {mend}")
