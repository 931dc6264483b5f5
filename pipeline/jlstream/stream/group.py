"""Who is in a consumer group, and what each member has been assigned."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Protocol, cast

from jlstream.stream.client import library
from jlstream.stream.options import KafkaOptions


@dataclass(frozen=True)
class Member:
    """One member, as its group's coordinator describes it."""

    instance_id: str | None
    client_id: str
    partitions: frozenset[int]
    """Of the source's topic. They mean nothing while the group is rebalancing."""


@dataclass(frozen=True)
class Group:
    """A group at one moment. One that does not exist has no members."""

    members: Sequence[Member] = ()
    rebalancing: bool = False


class Describer(Protocol):
    """Asks a group's coordinator. Its faults are those of `stream.client`."""

    def describe(self, group: str) -> Group: ...

    def close(self) -> None: ...


def open_describer(options: KafkaOptions) -> Describer:
    """Connect with the client library that `options` names."""
    library(options)  # Which refuses a missing extra, or missing TLS files.
    name = "kafka_python" if options.client == "kafka-python" else "confluent"
    module = import_module(f"jlstream.stream.clients.{name}_group")
    return cast(Describer, module.Describer(options))
