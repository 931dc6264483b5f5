"""Describe a consumer group through confluent-kafka."""

from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from jlstream.stream import client
from jlstream.stream.clients.confluent_setup import Connection
from jlstream.stream.group import Group, Member
from jlstream.stream.options import KafkaOptions


class Describer:
    def __init__(self, options: KafkaOptions) -> None:
        self._topic = options.topic
        self._connection = Connection(AdminClient, options, {})

    def describe(self, group: str) -> Group:
        admin = self._connection.client
        with self._connection.translated():
            asked = admin.describe_consumer_groups([group], request_timeout=client.REQUEST_SECONDS)
            try:
                found = asked[group].result()
            except KafkaException as error:
                if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                    return Group()
                admin.poll(0)  # Which delivers the cause of a timeout.
                raise
        members = [self._member(member) for member in found.members]
        return Group(members, rebalancing="REBALANCING" in found.state.name)

    def close(self) -> None:
        del self._connection.client  # It closes with its last reference.

    def _member(self, member: Any) -> Member:
        parts = member.assignment.topic_partitions if member.assignment else ()
        own = frozenset(part.partition for part in parts if part.topic == self._topic)
        return Member(member.group_instance_id, member.client_id, own)
