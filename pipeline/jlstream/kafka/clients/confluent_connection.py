"""Settings for confluent-kafka's clients, and the meaning of their faults."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from jlstream.errors import OptionError
from jlstream.kafka import errors
from jlstream.kafka.interface import NO_EPOCH, EpochOffset, Partition
from jlstream.kafka.oauth import access_token
from jlstream.kafka.options import KafkaOptions, SaslOptions, TlsOptions

_TLS_FAULTS = ("certificate verify failed", " alert ")
_TOKEN_REFUSALS = ("SASL authentication error", "Unsupported SASL mechanism")
"""The broker's own verdicts. Other logins by token fail while one runs out, and mend themselves."""
_FORK = re.compile(r"broker end offset is (-?\d+)")  # The library tells it in no other way.
_PASSING = {
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._DESTROY_BROKER,
    KafkaError._NOENT,  # No partition has a leader.
    KafkaError._RESOLVE,
    KafkaError._SSL,
    KafkaError._TIMED_OUT,
    KafkaError._TIMED_OUT_QUEUE,
    KafkaError._MSG_TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError._UNKNOWN_BROKER,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._WAIT_COORD,
    KafkaError.BROKER_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.KAFKA_STORAGE_ERROR,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NETWORK_EXCEPTION,
    KafkaError.NOT_COORDINATOR,
    KafkaError.NOT_ENOUGH_REPLICAS,
    KafkaError.NOT_ENOUGH_REPLICAS_AFTER_APPEND,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.UNKNOWN_TOPIC_OR_PART,  # Its metadata will tell whether it has gone for good.
    KafkaError.UNSTABLE_OFFSET_COMMIT,
}

# The library logs every failed attempt. What matters of that reaches `error_cb` too.
_SILENCE = logging.Logger("librdkafka", logging.CRITICAL + 1)


class ConfluentConnection:
    """A client of the class `role`, and the last complaint of its background threads."""

    def __init__(self, role: Any, options: KafkaOptions, settings: dict[str, object]) -> None:
        self._options = options
        self.complaint: KafkaError | None = None
        passed = {name.replace("_", "."): value for name, value in options.client_options.items()}
        hooks = {"error_cb": self._complain, "logger": _SILENCE}
        try:
            self.client = role(_connection(options) | settings | passed | hooks)
        except KafkaException as error:
            detail = error.args[0].str()
            key = "source.tls" if options.tls and "ssl." in detail else "source.client_options"
            raise OptionError(key, f"is refused by confluent-kafka: {detail}") from None

    def _complain(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # That one hides the cause.
            self.complaint = error

    @contextmanager
    def translated(self) -> Iterator[None]:
        """Raise the library's faults as ours."""
        try:
            yield
        except KafkaException as error:
            raise self.translate(error.args[0]) from error

    def translate(self, error: KafkaError, partition: Partition | None = None) -> errors.KafkaError:
        """Return our error for one of the library's, which may be that of a `partition`."""
        if error.code() in _PASSING and self.complaint is not None:
            error = self.complaint
        code, detail = error.code(), str(error.str())
        if partition and (fork := _FORK.search(detail)):
            return errors.TruncatedError({partition: int(fork[1]) if int(fork[1]) >= 0 else None})
        if partition and (code == KafkaError._LOG_TRUNCATION or "log truncation" in detail):
            return errors.TruncatedError({partition: None})
        if code in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
            return errors.OutOfRangeError(detail)
        if code == KafkaError._AUTHENTICATION and self._is_refusal(detail):
            return errors.login_refused(self._options, detail)
        if any(fault in detail for fault in _TLS_FAULTS):
            return errors.tls_refused(self._options, detail)
        if code in _PASSING or code == KafkaError._AUTHENTICATION or error.retriable():
            return errors.unreachable(self._options, detail)
        return errors.KafkaError(f"Kafka at {self._options.servers}: {detail}")

    def _is_refusal(self, detail: str) -> bool:
        """Tell a login that was refused from one that failed and may work the next time."""
        if "Broker transport failure" in detail:
            return False
        login = self._options.sasl
        if not (login and login.token_url):
            return True
        access_token(login)  # Raises the true cause, if the token lapsed for want of a new one.
        return any(verdict in detail for verdict in _TOKEN_REFUSALS)


def at_offsets(offsets: Mapping[Partition, EpochOffset | int]) -> list[TopicPartition]:
    """Return offsets by partition as the library takes them."""
    return [
        TopicPartition(*partition, at)
        if isinstance(at, int)
        else TopicPartition(*partition, at.offset, leader_epoch=at.leader_epoch)
        for partition, at in offsets.items()
    ]


def from_offsets(parts: list[TopicPartition]) -> dict[Partition, EpochOffset]:
    """Return those of the library's offsets that are known."""
    return {
        Partition(part.topic, part.partition): EpochOffset(
            part.offset, NO_EPOCH if part.leader_epoch is None else part.leader_epoch
        )
        for part in parts
        if part.offset >= 0
    }


def _token(login: SaslOptions, config: str) -> tuple[str, float, str | None, dict[str, str]]:
    token = access_token(login)
    return token.text, token.expires, login.client_id, dict(login.extensions)


def _connection(options: KafkaOptions) -> dict[str, object]:
    settings: dict[str, object] = {
        "bootstrap.servers": options.servers,
        "security.protocol": options.security_protocol,
        "client.id": "jlstream",
        "allow.auto.create.topics": False,
        "reconnect.backoff.max.ms": 2000,
    }
    if options.sasl:
        settings["sasl.mechanism"] = options.sasl.mechanism
    if options.sasl and options.sasl.token_url:
        access_token(options.sasl)  # Here its faults are raised, where the library would hide them.
        settings["oauth_cb"] = partial(_token, options.sasl)
    elif options.sasl:
        settings["sasl.username"] = options.sasl.username
        settings["sasl.password"] = options.sasl.password
    if isinstance(options.tls, TlsOptions):
        files = {
            "ssl.ca.location": options.tls.ca_file,
            "ssl.certificate.location": options.tls.cert_file,
            "ssl.key.location": options.tls.key_file or options.tls.cert_file,
            "ssl.key.password": options.tls.key_password,
        }
        settings |= {name: str(value) for name, value in files.items() if value}
    return settings
