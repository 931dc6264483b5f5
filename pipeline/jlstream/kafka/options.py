"""The `source:` section of a config for a topic, and the `sink:` section."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args
from urllib.parse import urlsplit

from jlstream.errors import OptionError
from jlstream.formats import DecodeOptions
from jlstream.options import check_choice

ClientName = Literal["kafka-python", "confluent-kafka"]
SaslMechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
SinkFormat = Literal["float32", "json"]

_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_SERVER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:(?P<port>[0-9]{1,5}))?")
_PASSWORD_KEYS = ("username", "password")
_OAUTH_KEYS = ("token_url", "client_id", "client_secret")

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
    """A login to Kafka: a password or, for OAUTHBEARER, an OAuth client's credentials."""

    mechanism: SaslMechanism = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token_url: str | None = field(default=None, repr=False)
    client_id: str | None = None
    client_secret: str | None = field(default=None, repr=False)
    scope: str | None = None
    extensions: Mapping[str, str] = field(default_factory=dict)
    ca_file: Path | None = None
    """The authority to trust for `token_url`."""

    def __post_init__(self) -> None:
        check_choice("source.sasl.mechanism", self.mechanism, get_args(SaslMechanism))
        oauth = self.mechanism == "OAUTHBEARER"
        for name in _PASSWORD_KEYS if oauth else (*_OAUTH_KEYS, "scope", "extensions", "ca_file"):
            if getattr(self, name):
                mend = "Use client_id and client_secret" if oauth else "It needs OAUTHBEARER"
                raise OptionError(
                    f"source.sasl.{name}",
                    f"has no effect with the mechanism {self.mechanism}. {mend}.",
                )
        for name in _OAUTH_KEYS if oauth else _PASSWORD_KEYS:
            if getattr(self, name) is None:
                raise OptionError(
                    f"source.sasl.{name}", f"is missing. Add `{name}:` under `source.sasl:`."
                )
            if not getattr(self, name):
                raise OptionError(f"source.sasl.{name}", "is empty. Give one, or drop `sasl`.")
        if self.token_url and not _is_plain_url(self.token_url):
            raise OptionError(
                "source.sasl.token_url", "is not valid. Use https://host/path, with no login in it."
            )
        for name, value in self.extensions.items():  # RFC 7628, 3.1.
            if name == "auth" or not re.fullmatch(r"[A-Za-z]+=[ -~]+", f"{name}={value}"):
                raise OptionError(
                    f"source.sasl.extensions.{name}",
                    "is not valid. Use a name of letters, other than `auth`, and a value in ASCII.",
                )


def _is_plain_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        named = bool(url.hostname) and url.port != 0 and "@" not in url.netloc
    except ValueError:
        return False
    return named and url.scheme in ("http", "https") and bool(re.fullmatch(r"[!-~]+", text))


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
    """Topics, how to reach them, and how to decode their messages."""

    kind: Literal["kafka"] = "kafka"
    bootstrap_servers: str | tuple[str, ...] = "127.0.0.1:9092"
    topic: str | tuple[str, ...] = ()
    topic_pattern: str | None = None
    group: str | None = None
    client: ClientName = "kafka-python"
    sasl: SaslOptions | None = None
    tls: bool | TlsOptions = False
    client_options: Mapping[str, str | int | float | bool] = field(default_factory=dict, repr=False)
    accept_topic_id: str | tuple[str, ...] | None = None
    """The id of a topic that was made again, to be read from its start into the same store."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_topics()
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

    def _check_topics(self) -> None:
        for topic in self.topics:
            check_topic("source.topic", topic)
        if self.topic_pattern is None:
            if not self.topics:
                raise OptionError("source.topic", "is missing. Add `topic:` under `source:`.")
            return
        if self.topics:
            raise OptionError("source.topic_pattern", "is set beside source.topic. Keep one.")
        try:
            if not re.compile(self.topic_pattern).pattern:
                raise re.error("it is empty")
        except re.error as error:
            raise OptionError(
                "source.topic_pattern",
                f"is not a regular expression ({error}). Use one such as 'shop\\..*'.",
            ) from None

    @property
    def topics(self) -> tuple[str, ...]:
        """The topics that are named. A pattern names none."""
        return (self.topic,) if isinstance(self.topic, str) else tuple(dict.fromkeys(self.topic))

    @property
    def only_topic(self) -> str:
        """The topic, for the work that takes no more than one."""
        if len(self.topics) != 1:
            raise OptionError(
                "source.topic_pattern" if self.topic_pattern else "source.topic",
                "stands for several topics, but a relay, a shard and `produce` take one. "
                "Name one in source.topic.",
            )
        return self.topics[0]

    def follows(self, topic: str) -> bool:
        """Say whether a topic is one of these. No pattern matches Kafka's own, such as __x."""
        if self.topic_pattern is None:
            return topic in self.topics
        return not topic.startswith("__") and re.fullmatch(self.topic_pattern, topic) is not None

    def accepts(self, topic_id: str) -> bool:
        """Say whether `accept_topic_id` has this id."""
        given = self.accept_topic_id
        return topic_id in ((given,) if isinstance(given, str) else given or ())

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
