"""The `source:` section of a config for a topic, and the `sink:` section."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

from jlstream.errors import OptionError
from jlstream.formats import DecodeOptions
from jlstream.options import check_choice

ClientName = Literal["kafka-python", "confluent-kafka"]
SaslMechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]
SinkFormat = Literal["float32", "json"]

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:(?P<port>[0-9]{1,5}))?")

# What is lost or doubled depends on these, or they have a key of their own.
_RESERVED = frozenset(
    {
        "acks",
        "allow.auto.create.topics",
        "auto.offset.reset",
        "bootstrap.servers",
        "enable.auto.commit",
        "enable.idempotence",
        "enable.partition.eof",
        "group.id",
        "isolation.level",
        "key.deserializer",
        "key.serializer",
        "partition.assignment.strategy",
        "transactional.id",
        "value.deserializer",
        "value.serializer",
    }
)


def check_topic(key: str, topic: str) -> None:
    """Refuse what Kafka would not take as a topic's name."""
    if not _TOPIC.fullmatch(topic) or topic in (".", ".."):
        raise OptionError(key, f"is {topic!r}. Use up to 249 letters, digits, `.`, `_` and `-`.")


@dataclass(frozen=True, kw_only=True)
class SaslOptions:
    """A login to Kafka."""

    mechanism: SaslMechanism = "PLAIN"
    username: str
    password: str = field(repr=False)

    def __post_init__(self) -> None:
        check_choice("source.sasl.mechanism", self.mechanism, get_args(SaslMechanism))
        for name in ("username", "password"):
            if not getattr(self, name):
                raise OptionError(f"source.sasl.{name}", "is empty. Give one, or drop `sasl`.")


@dataclass(frozen=True, kw_only=True)
class TlsOptions:
    """PEM files: the authority to trust (else the system's), and a client certificate."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.key_file and not self.cert_file:
            raise OptionError("source.tls.key_file", "has no effect alone. Set cert_file too.")

    def check_files(self) -> None:
        """Refuse a missing file. This waits for connecting, so that a config loads anywhere."""
        for name in ("ca_file", "cert_file", "key_file"):
            path = getattr(self, name)
            if path and not path.is_file():
                raise OptionError(f"source.tls.{name}", f"is {path}, which is not a file.")


@dataclass(frozen=True, kw_only=True)
class KafkaOptions(DecodeOptions):
    """A topic, how to reach it, and how to decode its messages."""

    kind: Literal["kafka"] = "kafka"
    bootstrap_servers: str | tuple[str, ...] = "127.0.0.1:9092"
    topic: str
    group: str | None = None
    client: ClientName = "kafka-python"
    sasl: SaslOptions | None = None
    tls: bool | TlsOptions = False
    client_options: Mapping[str, str | int | float | bool] = field(default_factory=dict, repr=False)
    accept_topic_id: str | None = None
    """The id of a topic that was made again, to be read from its start into the same store."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_topic("source.topic", self.topic)
        check_choice("source.client", self.client, get_args(ClientName))
        if self.group == "":
            raise OptionError("source.group", "is empty. Name a group, or leave the key out.")
        for server in self.servers.split(","):
            match = _SERVER.fullmatch(server)
            if not match or not 0 < int(match["port"] or 9092) < 1 << 16:
                shown = server.rpartition("@")[2]  # A URL may hold a password.
                raise OptionError(
                    "source.bootstrap_servers", f"has {shown!r}. Use host:port, as in kafka:9092."
                )
        for name in self.client_options:
            if name.replace("_", ".") in _RESERVED:
                raise OptionError(f"source.client_options.{name}", "is set by jlstream. Remove it.")

    @property
    def servers(self) -> str:
        """The bootstrap servers, with commas between them."""
        given = self.bootstrap_servers
        names = given.split(",") if isinstance(given, str) else given
        return ",".join(name.strip() for name in names)

    @property
    def security_protocol(self) -> str:
        """Kafka's name for this mix of SASL and TLS."""
        return ("SASL_" if self.sasl else "") + ("SSL" if self.tls else "PLAINTEXT")


@dataclass(frozen=True, kw_only=True)
class SinkOptions:
    """The topic that a relay writes. It is in the source's cluster, as transactions require."""

    kind: Literal["kafka"] = "kafka"
    topic: str
    format: SinkFormat = "float32"
    collection: str | None = None
    """The `collection_name` of JSON records, which Qdrant's connector asks for; else the topic."""

    def __post_init__(self) -> None:
        check_topic("sink.topic", self.topic)
        check_choice("sink.format", self.format, get_args(SinkFormat))
        if self.collection is not None and self.format != "json":
            raise OptionError("sink.collection", "has no effect without `format: json`.")
