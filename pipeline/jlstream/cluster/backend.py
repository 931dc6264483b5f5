"""The whole collection, as any node serves it: ask the owners, and merge."""

import threading
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from jlstream.arrays import Vector
from jlstream.batch import Id
from jlstream.cluster.peers.client import PeerClient
from jlstream.cluster.peers.directory import OwnerDirectory, Peer
from jlstream.cluster.shards.ingester import name_partitions
from jlstream.cluster.shards.local import LocalShards
from jlstream.cluster.shards.reads import ShardAnswer, ShardRead
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.cluster.status import merged_status
from jlstream.engine import Found
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.server.http.responses import HttpError
from jlstream.server.service import FED_BY_SOURCE
from jlstream.sources.meter import SourceMeter

_MOST_REASONS = 5


class ClusterBackend:
    """A `CollectionBackend`. It asks one node for each partition, so no point can count twice.

    Any thread may call. Leave to answer in part is kept for each thread, and so for each request.
    """

    read_only = True

    def __init__(
        self,
        settings: ShardSettings,
        shards: LocalShards,
        directory: OwnerDirectory,
        peers: PeerClient,
        meter: SourceMeter,
        signature: str,
    ) -> None:
        self.settings = settings
        self.shards = shards
        self.directory = directory
        self.signature = signature
        self._peers = peers
        self._meter = meter
        self._request = threading.local()

    def search(
        self,
        query: Vector,
        k: int,
        where: Filter | None = None,
        *,
        exact: bool = False,
        with_vectors: bool = False,
        projected: bool = False,
    ) -> list[Found]:
        read = ShardRead(
            "search", where, k, query, exact=exact, projected=projected, with_vectors=with_vectors
        )
        return self._whole(read).points

    def retrieve(self, ids: Sequence[Id], *, with_vectors: bool = False) -> list[Found]:
        # Every partition is asked: where an id went is its producer's choice.
        return self._whole(ShardRead("retrieve", ids=ids, with_vectors=with_vectors)).points

    def scroll(
        self,
        start: Id | None,
        limit: int,
        where: Filter | None = None,
        *,
        with_vectors: bool = False,
    ) -> list[Found]:
        read = ShardRead("scroll", where, limit, start=start, with_vectors=with_vectors)
        return self._whole(read).points

    def ordered(
        self, order: OrderBy, limit: int, where: Filter | None = None, *, with_vectors: bool = False
    ) -> list[Found]:
        read = ShardRead("scroll", where, limit, order=order, with_vectors=with_vectors)
        return self._whole(read).points

    def count(self, where: Filter | None) -> int:
        return sum(self._whole(ShardRead("count", where)).counts.values())

    def edit(self, edits: object) -> None:
        raise HttpError(403, FED_BY_SOURCE)

    def amend(self, change: object) -> None:
        raise HttpError(403, FED_BY_SOURCE)

    def status(self) -> Mapping[str, Any]:
        """Return the figures of this node alone, so that metrics add up over the nodes."""
        return merged_status(self.settings, self.shards.statuses(), self._meter.snapshot())

    @contextmanager
    def allowing_partial(self) -> Iterator[dict[int, str]]:
        """Let this thread's reads leave partitions out. Yields those, each with its reason."""
        self._request.missing = {}
        try:
            yield self._request.missing
        finally:
            del self._request.missing

    def partitions(self) -> set[int]:
        """Return the partitions of the topic, or refuse while they are not known."""
        if not self.shards.partitions:
            raise HttpError(503, "this node has not heard from Kafka yet")
        return {*self.shards.partitions, *self.directory.owners()}

    def gather(self, partitions: Collection[int], read: ShardRead) -> ShardAnswer:
        """Ask the owners of `partitions`, all at once."""
        owners, by_owner = self.directory.owners(), defaultdict[Peer, list[int]](list)
        unowned = ShardAnswer()
        for partition in partitions:
            if partition in owners:
                by_owner[owners[partition]].append(partition)
            else:
                unowned.missing[partition] = "no node is the owner"
        own = by_owner.pop(self.directory.own, [])
        theirs = self._peers.ask(by_owner, read)
        answers = [unowned, self.shards.read(own, read), *theirs()]
        return read.merge(answers, self.settings.shape.metric)

    def _whole(self, read: ShardRead) -> ShardAnswer:
        left_out = getattr(self._request, "missing", None)
        # What has failed once is not waited for again, by each query of a batch.
        answer = self.gather(self.partitions().difference(left_out or ()), read)
        if left_out is not None:
            left_out |= answer.missing
        elif answer.missing:
            raise HttpError(
                503,
                f"the answer would be incomplete: {explain_missing(answer.missing)}. "
                "Try again, or add ?allow_partial=true",
            )
        return answer


def explain_missing(missing: Mapping[int, str]) -> str:
    """Say why partitions did not answer, those with one reason together."""
    by_reason = defaultdict[str, list[int]](list)
    for partition, reason in sorted(missing.items()):
        by_reason[reason].append(partition)
    parts = [f"{name_partitions(partitions)}: {reason}" for reason, partitions in by_reason.items()]
    rest = ["and more, which /shards lists"] if len(parts) > _MOST_REASONS else []
    return "; ".join(parts[:_MOST_REASONS] + rest)
