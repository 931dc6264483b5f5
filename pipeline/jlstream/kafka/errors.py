"""The errors that every fault of a client library comes out as."""

import difflib
from collections.abc import Iterable, Mapping

from jlstream.errors import JlstreamError
from jlstream.kafka.interface import Partition
from jlstream.kafka.options import KafkaOptions


class KafkaError(JlstreamError):
    """A fault that trying again will not mend."""


class UnreachableError(KafkaError):
    """No answer came. Trying again may work."""


class AbandonedError(UnreachableError):
    """A call did not return by its deadline. Its client is of no more use: open another."""


class MissingTopicError(KafkaError):
    """The topic does not exist."""

    topic: str | None = None


class OutOfRangeError(KafkaError):
    """A partition does not hold the offset that was asked for."""


class TruncatedError(KafkaError):
    """Partitions no longer hold the records that were last read from them."""

    def __init__(self, forks: Mapping[Partition, int | None]) -> None:
        super().__init__(forks)
        self.forks = forks
        """The first offset of each that differs from what was read, if Kafka can tell."""


class AbortedError(KafkaError):
    """A transaction failed, or may have. Open new clients and resume from the group's offsets."""


def unreachable(options: KafkaOptions, detail: str) -> UnreachableError:
    """Say that Kafka gave no answer."""
    return UnreachableError(f"Kafka at {options.servers} cannot be reached ({detail})")


def login_refused(options: KafkaOptions, detail: str) -> KafkaError:
    """Say that Kafka turned the login down."""
    login, mend = options.sasl, "the username, password and mechanism in source.sasl"
    if login and login.token_url:
        mend = "that it takes OAUTHBEARER, and the scope and extensions in source.sasl"
    user = f" of {login.username or login.client_id!r}" if login else ""
    return KafkaError(
        f"Kafka at {options.servers} refused the login{user} ({detail}). Check {mend}."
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
    error = MissingTopicError(f"Kafka at {options.servers} has no topic {topic!r}. {mend}")
    error.topic = topic
    return error
