"""The stores that a node has open, and which of them it answers for."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from jlstream.cluster.shards.reads import ShardAnswer, ShardRead
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.engine import Engine
from jlstream.errors import StoreError

SERVING = "serving"


@dataclass
class _OpenShard:
    engine: Engine
    readers: int = 0


class LocalShards:
    """One thread opens, closes and sets states. Any thread reads.

    The condition guards the open stores and their counts of readers: none closes under a read.
    """

    def __init__(self, settings: ShardSettings, name: str, confirms: Callable[[int], bool]) -> None:
        self.partitions: frozenset[int] = frozenset()
        """All those of the topic, on any node. Empty until Kafka has answered."""
        self._settings = settings
        self._name = name
        self._confirms = confirms
        self._open: dict[int, _OpenShard] = {}
        self._states: Mapping[int, str] = {}
        self._changed = threading.Condition()

    def open(self, partition: int) -> Engine:
        """Open or make the store of a partition."""
        engine = self._settings.open(partition)
        with self._changed:
            self._open[partition] = _OpenShard(engine)
        return engine

    def close(self, partition: int) -> None:
        """Close a partition's store, once the reads at work on it have ended."""
        with self._changed:
            shard = self._open.pop(partition)
            self._changed.wait_for(lambda: not shard.readers)
        shard.engine.close()

    def set_states(self, states: Mapping[int, str]) -> None:
        """Set how each partition that is held stands: SERVING, or what it is doing instead."""
        self._states = states

    def states(self) -> dict[int, str]:
        """Return how each partition that is held stands now."""
        return {partition: self._state(partition) for partition in self._states}

    def read(self, partitions: Iterable[int], read: ShardRead) -> ShardAnswer:
        """Answer for those of `partitions` that this node owns and is caught up on."""
        return read.merge(
            [self._read_one(n, read) for n in partitions], self._settings.shape.metric
        )

    def statuses(self) -> list[Mapping[str, Any]]:
        """Return the status of each open store."""
        statuses: list[Mapping[str, Any]] = []
        for partition in list(self._states):
            with self._held(partition) as engine:
                if engine is not None:
                    statuses.append(engine.status())
        return statuses

    def _read_one(self, partition: int, read: ShardRead) -> ShardAnswer:
        with self._held(partition) as engine:
            if (state := self._state(partition)) == SERVING and engine is not None:
                try:
                    return read.of(partition, engine)
                except StoreError as error:
                    state = f"failing: {error}"
        return ShardAnswer(missing={partition: f"node {self._name} is {state}"})

    def _state(self, partition: int) -> str:
        state = self._states.get(partition, "not the owner")
        if state == SERVING and not self._confirms(partition):
            return "waiting for Kafka to confirm that it is the owner"
        return state

    @contextmanager
    def _held(self, partition: int) -> Iterator[Engine | None]:
        with self._changed:
            if shard := self._open.get(partition):
                shard.readers += 1
        try:
            yield shard.engine if shard else None
        finally:
            if shard:
                with self._changed:
                    shard.readers -= 1
                    self._changed.notify_all()
