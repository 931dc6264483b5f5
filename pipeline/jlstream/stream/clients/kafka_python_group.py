"""Describe a consumer group through kafka-python."""

from typing import Any

from kafka import KafkaAdminClient, errors

from jlstream.stream import client
from jlstream.stream.clients.kafka_python_setup import connect, translated
from jlstream.stream.group import Group, Member
from jlstream.stream.options import KafkaOptions


class Describer:
    def __init__(self, options: KafkaOptions) -> None:
        self._options = options
        timeout = 1000 * client.REQUEST_SECONDS
        self._admin = connect(KafkaAdminClient, options, request_timeout_ms=timeout)

    def describe(self, group: str) -> Group:
        with translated(self._options):
            found = self._admin.describe_groups([group])[group]
            fault = found["error"] or ""  # The library gives only its text.
            if errors.GroupAuthorizationFailedError.__name__ in fault:
                raise errors.GroupAuthorizationFailedError(group)
        if fault and errors.GroupIdNotFoundError.__name__ not in fault:
            raise client.unreachable(self._options, fault)
        members = [self._member(member) for member in found["members"]]
        return Group(members, rebalancing="Rebalance" in found["group_state"])

    def close(self) -> None:
        self._admin.close()

    def _member(self, member: dict[str, Any]) -> Member:
        assignment = member["member_assignment"]
        topics = assignment["assigned_partitions"] if isinstance(assignment, dict) else ()
        own = [topic["partitions"] for topic in topics if topic["topic"] == self._options.topic]
        return Member(member.get("group_instance_id"), member["client_id"], frozenset().union(*own))
