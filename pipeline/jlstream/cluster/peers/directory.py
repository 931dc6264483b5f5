"""Which node owns which partition, from the consumer group's description."""

import logging
import math
import threading
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field

from jlstream.cluster.options import ClusterOptions, NodeAddress
from jlstream.kafka.errors import UnreachableError
from jlstream.kafka.groups import (
    GroupDescriber,
    GroupDescription,
    MemberDescription,
    open_describer,
)
from jlstream.kafka.interface import GroupMembership
from jlstream.kafka.options import KafkaOptions

log = logging.getLogger("jlstream.cluster.directory")

_PREFIX = "jlstream@"
"""A node's Kafka client id is this and its address: every client can set one, and read it back."""

_ASK_SECONDS = 0.5
_REMINDER_SECONDS = 60.0


@dataclass(frozen=True)
class Peer:
    """A member of the group. One without an address is some other consumer."""

    name: str
    address: NodeAddress | None

    def __str__(self) -> str:
        return f"node {self.name} at {self.address}" if self.address else f"{self.name!r:.80}"


@dataclass(frozen=True)
class _GroupListing:
    peers: frozenset[Peer] | None = None
    owners: Mapping[int, Peer] = field(default_factory=dict)
    """As of the last time that the group was not rebalancing."""
    asked: float = -math.inf
    """When that was."""


class OwnerDirectory:
    """Keeps a recent description of the group, on a thread of its own.

    That thread, `jlstream-group`, replaces the listing whole, so readers take no lock.
    """

    def __init__(self, source: KafkaOptions, options: ClusterOptions, address: NodeAddress) -> None:
        self.own = Peer(options.node, address)
        self.membership = GroupMembership(options.group, options.node, f"{_PREFIX}{address}")
        self._source = source
        self._options = options
        self._listing = _GroupListing()
        self._fatal: Exception | None = None
        self._reminded: float | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="jlstream-group", daemon=True)
        self._thread.start()

    def owners(self) -> Mapping[int, Peer]:
        """Return the owner of each partition, as last heard. An owner may know better."""
        return self._listing.owners

    def confirms(self, partition: int) -> bool:
        """Say whether the group has named this node the owner within the session timeout.

        A node that was frozen, or is cut off from Kafka, is not told that it has been replaced.
        """
        listing = self._listing
        recent = time.monotonic() < listing.asked + self._options.session_timeout
        return recent and listing.owners.get(partition) == self.own

    def wait_for_name(self, stop: threading.Event) -> bool:
        """Wait until the group has no node of this name elsewhere. Return False if stopped.

        Joining would throw that node out, and Kafka would go on listing its address.
        """
        warned = False
        while not stop.wait(0.02):
            self.check()
            if (peers := self._listing.peers) is None:
                continue
            namesakes = [peer for peer in peers - {self.own} if peer.name == self.own.name]
            if not namesakes:
                return True
            if not warned:
                warned = True
                log.warning(
                    "The group %s already has %s. Waiting until it is gone, which takes "
                    "cluster.session_timeout once it has stopped. If it is another node, give "
                    "this one its own cluster.node.",
                    *(self._options.group, namesakes[0]),
                )
        return False

    def check(self) -> None:
        """Raise the fault that has ended the asking, if one has."""
        if self._fatal:
            raise self._fatal

    def close(self) -> None:
        """Stop asking."""
        self._closing.set()
        self._thread.join(1)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                with closing(open_describer(self._source)) as describer:
                    self._follow(describer)
            except UnreachableError as error:
                self._complain(error)
                self._closing.wait(_ASK_SECONDS)
            except Exception as error:
                self._fatal = error
                return

    def _follow(self, describer: GroupDescriber) -> None:
        while not self._closing.is_set():
            asked = time.monotonic()
            self._adopt(describer.describe(self._options.group), asked)
            if self._reminded is not None:
                log.info("The group %s can be read again.", self._options.group)
                self._reminded = None
            self._closing.wait(min(_ASK_SECONDS, self._options.session_timeout / 10))

    def _adopt(self, group: GroupDescription, asked: float) -> None:
        peers = frozenset(map(_peer, group.members))
        if group.rebalancing:
            self._listing = _GroupListing(peers, self._listing.owners, self._listing.asked)
        else:
            owners = {n: _peer(member) for member in group.members for n in member.partitions}
            self._listing = _GroupListing(peers, owners, asked)

    def _complain(self, error: UnreachableError) -> None:
        if self._reminded is None or time.monotonic() > self._reminded + _REMINDER_SECONDS:
            log.warning("The group %s cannot be read: %s. Retrying.", self._options.group, error)
            self._reminded = time.monotonic()


def _peer(member: MemberDescription) -> Peer:
    if member.instance_id is None or not member.client_id.startswith(_PREFIX):
        return Peer(member.instance_id or member.client_id, None)
    return Peer(member.instance_id, NodeAddress.parse(member.client_id.removeprefix(_PREFIX)))
