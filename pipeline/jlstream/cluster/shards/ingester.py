"""Follow a node's share of the topic: store its records, and take and give up partitions."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from jlstream.cluster.shards.folder import delete_partition
from jlstream.cluster.shards.local import SERVING, LocalShards
from jlstream.cluster.shards.settings import ShardSettings
from jlstream.kafka.positions import from_stored
from jlstream.kafka.status import SourceStatus
from jlstream.sources.chunk import ChunkSource, SourceChunk, merge
from jlstream.sources.dead_letters.limit import RejectLimit
from jlstream.sources.dead_letters.sinks import DeadLetterTopic
from jlstream.sources.group_source import AssignmentChunk, PartitionChunk
from jlstream.sources.meter import SourceMeter
from jlstream.sources.options import DeadLetterOptions
from jlstream.sources.summary import RejectLogger, RunSummary
from jlstream.sources.writer import ChunkWriter

log = logging.getLogger("jlstream.cluster.keeper")


def name_partitions(partitions: Iterable[int]) -> str:
    """Such as "partition 3" or "partitions 0, 1"."""
    numbers = sorted(partitions)
    if len(numbers) == 1:
        return f"partition {numbers[0]}"
    more = f" and {len(numbers) - 12} more" if len(numbers) > 12 else ""
    return f"partitions {', '.join(map(str, numbers[:12]))}{more}" if numbers else "no partition"


class ShardIngester:
    """Takes the chunks of a `GroupSource`, in order, on one thread.

    A partition is served only once it has reached the end that it had when it was assigned, so no
    answer is older than one that the last owner gave.
    """

    def __init__(
        self,
        settings: ShardSettings,
        shards: LocalShards,
        source: ChunkSource,
        *,
        stored: Iterable[int],
        letters: DeadLetterOptions,
        letter_topic: DeadLetterTopic | None,
        meter: SourceMeter,
        max_lag: int,
    ) -> None:
        self.summary = RunSummary()
        self.spare: frozenset[int] = frozenset()
        """Partitions that are on this disk, but have moved."""
        self._settings = settings
        self._shards = shards
        self._source = source
        self._on_disk = set(stored)
        self._letters = letters
        self._letter_topic = letter_topic
        self._meter = meter
        self._max_lag = max_lag
        self._writers: dict[int, ChunkWriter] = {}
        self._offsets: dict[int, int] = {}
        self._runs = defaultdict[int, RejectLimit](lambda: RejectLimit(letters.stop_after))
        self._reject_log = RejectLogger()
        self._turn = 0
        self._serving: set[int] = set()

    def take(self, chunks: Sequence[SourceChunk]) -> None:
        """Act on chunks, with one commit a partition for as long as nothing moves."""
        admitted = defaultdict[int, list[SourceChunk]](list)
        latest = None
        try:
            for chunk in chunks:
                if isinstance(chunk, PartitionChunk):
                    admitted[chunk.partition] += self._runs[chunk.partition].admit(chunk)
                elif isinstance(chunk, AssignmentChunk):
                    latest = chunk
                    if chunk.turn != self._turn or chunk.forgotten:
                        self._move(chunk, admitted)
            if latest is not None:
                for partition, run in self._runs.items():  # A pause ends a run of rejects.
                    admitted[partition] += (c for c in run.admit(latest) if c is not latest)
        finally:  # What came before a run of rejects is good.
            self._commit(admitted)
        if latest is not None:
            self._set_status(latest)

    def close(self) -> None:
        """Stop answering, and close the stores."""
        self._shards.set_states({})
        with ExitStack() as stack:
            for partition in self._writers:
                stack.callback(self._shards.close, partition)

    def _move(self, held: AssignmentChunk, admitted: dict[int, list[SourceChunk]]) -> None:
        owned, reassigned, self._turn = held.owned, held.turn != self._turn, held.turn
        if reassigned:
            self._shards.set_states(dict.fromkeys(self._writers, "rebalancing"))
        if owned is None:
            return
        lost = self._runs.keys() - owned
        for partition in lost:
            admitted.setdefault(partition, []).extend(self._runs.pop(partition).release())
        self._commit(admitted)
        for partition in self._writers.keys() - owned:
            del self._writers[partition], self._offsets[partition]
            self._shards.close(partition)
        for partition in held.forgotten & self._on_disk:
            delete_partition(self._settings.folder, partition)
            log.info("Deleted partition %d, which another node now serves.", partition)
        self._on_disk -= held.forgotten
        self.spare = frozenset(self._on_disk - owned)
        if reassigned:
            fresh = owned - self._on_disk
            rebuilt = f" Building {name_partitions(fresh)} from the topic." if fresh else ""
            log.info("The group assigns %s to this node.%s", name_partitions(owned), rebuilt)

    def _commit(self, admitted: dict[int, list[SourceChunk]]) -> None:
        while admitted:
            partition, chunks = admitted.popitem()
            for chunk in merge(chunks):
                batch = self._writer(partition).commit(chunk)
                if batch.positions:
                    self._source.committed(batch.positions)
                for position in from_stored(batch.positions).values():
                    self._offsets[partition] = position.offset
                self._reject_log.log(batch.rejected)
                self.summary.add(batch)

    def _writer(self, partition: int) -> ChunkWriter:
        if partition not in self._writers:
            engine = self._shards.open(partition)
            self._writers[partition] = ChunkWriter(
                engine, self._letters, self._letter_topic, self._meter, whole_source=False
            )
            self._offsets[partition] = 0
            self._on_disk.add(partition)
        return self._writers[partition]

    def _set_status(self, held: AssignmentChunk) -> None:
        self._shards.partitions = frozenset(held.ends)
        lags, states = {}, {}
        for partition in held.owned or ():
            goal, offset = held.goals.get(partition), self._offsets.get(partition)
            if goal is None or offset is None:
                states[partition] = "opening its store"
                continue
            lag = lags[partition] = max(0, max(goal, held.ends.get(partition, 0)) - offset)
            behind = offset < goal or lag > self._max_lag
            states[partition] = f"catching up, {lag:,} records behind" if behind else SERVING
        if held.owned is not None:
            self._shards.set_states(states)
        serving = {n for n, state in self._shards.states().items() if state == SERVING}
        if serving - self._serving:
            log.info("Serving %s.", name_partitions(serving))
        self._serving = serving
        status, lag = held.status, sum(lags.values())
        if status.state == "running":
            ready = serving == states.keys()
            status = SourceStatus("running" if ready else "starting", None, lag, ready and not lag)
        self._meter.set_status(status)
