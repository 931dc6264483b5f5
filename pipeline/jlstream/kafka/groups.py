"""Who is in a consumer group, and what each member has been assigned.

This asks through kafka-python whichever client reads. librdkafka can abort the process when a
broker goes down during such a request (its issue 4605).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from kafka import KafkaAdminClient, errors

from jlstream.kafka.clients import client_library
from jlstream.kafka.clients.deadlines import DeadlineClient
from jlstream.kafka.clients.kafka_python_connection import connect, translated
from jlstream.kafka.errors import unreachable
from jlstream.kafka.interface import REQUEST_SECONDS
from jlstream.kafka.options import KafkaOptions


@dataclass(frozen=True)
class MemberDescription:
    """One member, as its group's coordinator describes it."""

    instance_id: str | None
    client_id: str
    partitions: frozenset[int]
    """Of the source's topic. They mean nothing while the group is rebalancing."""


@dataclass(frozen=True)
class GroupDescription:
    """A group at one moment. One that does not exist has no members."""

    members: Sequence[MemberDescription]
    rebalancing: bool


class GroupDescriber:
    """Asks a group's coordinator. Its faults are those of `kafka.errors`."""

    def __init__(self, options: KafkaOptions) -> None:
        if options.client != "kafka-python":
            options = replace(options, client="kafka-python", client_options={})
        self._options = options
        timeout = 1000 * REQUEST_SECONDS
        self._admin = connect(KafkaAdminClient, options, request_timeout_ms=timeout)

    def describe(self, group: str) -> GroupDescription:
        """Return the group as it is now."""
        with translated(self._options):
            found = self._admin.describe_groups([group])[group]
            fault = found["error"] or ""  # The library gives only its text.
            if errors.GroupAuthorizationFailedError.__name__ in fault:
                raise errors.GroupAuthorizationFailedError(group)
        if fault and errors.GroupIdNotFoundError.__name__ not in fault:
            raise unreachable(self._options, fault)
        members = [self._member(member) for member in found["members"]]
        return GroupDescription(members, rebalancing="Rebalance" in found["group_state"])

    def close(self) -> None:
        """Disconnect."""
        self._admin.close()

    def _member(self, member: dict[str, Any]) -> MemberDescription:
        assignment = member["member_assignment"]
        topics = assignment["assigned_partitions"] if isinstance(assignment, dict) else ()
        own = [
            topic["partitions"] for topic in topics if topic["topic"] == self._options.only_topic
        ]
        return MemberDescription(
            member.get("group_instance_id"), member["client_id"], frozenset().union(*own)
        )


def open_describer(options: KafkaOptions) -> GroupDescriber:
    """Connect, with a deadline on every call."""
    client_library(options)  # Which refuses a missing extra, or missing TLS files.
    return cast(GroupDescriber, DeadlineClient(GroupDescriber, options))
