"""Writes. A batch is stored, then projected and indexed, then committed, then sampled."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from sqlite3 import Connection

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Action, Batch, Rejected
from jlstream.engine import retention
from jlstream.engine.outcome import BatchOutcome, outcome, rejected_upsert, rejecting
from jlstream.engine.snapshots import Snapshot, SnapshotPublisher
from jlstream.errors import InputError, StoreError
from jlstream.monitor import DistortionMonitor
from jlstream.options import StoreOptions
from jlstream.projection import Projection, project_unchecked
from jlstream.store.compaction import Compactor
from jlstream.store.disk import explained
from jlstream.store.id_index import Hashes, hash_ids
from jlstream.store.rows import naming_ids
from jlstream.store.sqlite import entries, points
from jlstream.store.transaction import WriteTransaction
from jlstream.store.writer import StoreWriter

log = logging.getLogger(__name__)

# Dead rows on disk, over live ones, at which files are compacted: under a stream, and at rest.
# The first costs less than half the moves of the second.
_BUSY_DEAD_SHARE = 0.5
_IDLE_DEAD_SHARE = 0.25
_IDLE_SECONDS = 1.0
_MOVES_A_RECORD = 3  # The deadest file is a third dead at least, so this outruns any stream.
_TOO_LARGE = "the projected vector is beyond float32, and the store keeps no originals"
_SAFE_VALUE = 1e30


class BatchWriter:
    """Safe to call from any thread. Writes take turns, under `lock`.

    The writer does the indexing itself, and any splits that another thread has not done since
    the last batch. So no backlog can grow behind it.
    """

    def __init__(
        self,
        writer: StoreWriter,
        snapshots: SnapshotPublisher,
        projection: Projection,
        monitor: DistortionMonitor,
        options: StoreOptions,
        committed: threading.Event,
    ) -> None:
        self.lock = threading.RLock()
        self._committed = committed
        self._writer = writer
        self._snapshots = snapshots
        self._projection = projection
        self._monitor = monitor
        self._options = options
        self._compactor = Compactor()
        self._written_at = 0.0
        self._projects = not writer.settings.keep_originals
        if options.ttl or options.max_points:
            with writer.editing() as connection:
                points.index_times(connection)

    def screen(self, batch: Batch) -> Batch:
        """Return the batch with the records that `write` would refuse among its rejected."""
        if self._projects and not batch.projected:
            batch = rejecting(batch, self._overflowing(batch))
        if not batch.if_absent:
            return batch
        with self._snapshots.reading() as (connection, snapshot):
            absent = outcome(batch, snapshot.state.rows_of(connection, batch.ids)).absent
        return rejecting(batch, {record: batch.if_absent[record] for record in absent})

    def write(self, batch: Batch) -> None:
        """Apply a batch and move its positions, in one durable commit."""
        width = self._projection.dim if batch.projected else self._projection.input_dim
        if batch.projected and not self._projects:
            raise InputError(
                f"{self._writer.path} keeps originals, so it takes no relayed records."
            )
        upserts = len(batch) and (batch.actions is None or Action.UPSERT in batch.actions)
        if upserts and batch.vectors.shape != (len(batch), width):
            raise InputError(f"{batch.vectors.shape[1]} values, expected {width}")
        hashes = hash_ids(batch.ids)
        with self.lock:
            with self._transaction() as changes:
                originals, kept = self._apply(changes, batch, hashes)
                changes.record(len(batch), batch.rejected, batch.positions)
                retention.trim(changes, self._options)
            self._written_at = time.monotonic()
            if len(originals) and not batch.projected:
                self._monitor.observe(changes.added[: len(originals)], originals)
            if len(kept):
                self._monitor.move(kept, changes.added[len(originals) :])
            self._monitor.forget(changes.removed)
            if len(changes.removed):
                self._keep_up(_MOVES_A_RECORD * len(batch))

    def remove(self, find: Callable[[], Rows]) -> int:
        """Delete the rows that `find` returns, with no write in between. Return how many."""
        with self.lock:
            rows = find()
            with self._transaction() as changes:
                changes.remove(rows)
            self._monitor.forget(changes.removed)
            return len(changes.removed)

    def expire(self) -> None:
        """Delete what has left the window. A commit also notes a jump of the system's clock."""
        with self.lock, explained(self._writer.path):
            self._snapshots.require_in_place()
            writer, state = self._writer, self._writer.state
            due = retention.due(writer.connection, self._options, state.count, writer.clock.now())
            if len(due) or writer.clock.lead(state.clock_lead) != state.clock_lead:
                with self._transaction() as changes:
                    retention.trim(changes, self._options)
                self._monitor.forget(changes.removed)

    def tidy(self, *, settling: bool = False) -> bool:
        """Expire points, and reclaim some disk. Return whether more may be due."""
        with self.lock:
            self.expire()
            self._writer.limit_log()
            idle = settling or time.monotonic() > self._written_at + _IDLE_SECONDS
            return self._reclaim(_IDLE_DEAD_SHARE if idle else _BUSY_DEAD_SHARE) > 0

    @contextmanager
    def editing(self) -> Iterator[Connection]:
        """Commit changes that touch no point."""
        with self.lock:
            self._snapshots.require_open()
            with self._writer.editing() as connection:
                yield connection

    def note(self, key: str, value: object) -> None:
        """Keep a JSON value for `status`."""
        with self.editing() as connection:
            entries.put(connection, "notes", entries.get(connection, "notes", {}) | {key: value})

    @contextmanager
    def _transaction(self) -> Iterator[WriteTransaction]:
        snapshots, writer = self._snapshots, self._writer
        snapshots.require_in_place()
        with ExitStack() as until_published:
            with writer.transaction() as changes, naming_ids(writer.connection):
                yield changes  # Store.
                version, table = changes.state.version, changes.table
                if snapshots.index_lock.locked():
                    changes.finish()  # Wait for the disk first, while the splits go on.
                # Project and index.
                until_published.enter_context(snapshots.index_lock)
                index = snapshots.of_writer(version).index
                index = index.changed(table, changes.added, changes.removed)
                snapshots.stage(Snapshot(changes.finish(), index))
            snapshots.publish()
        self._committed.set()

    def _apply(
        self, changes: WriteTransaction, batch: Batch, hashes: Hashes
    ) -> tuple[Matrix, Rows]:
        """Return the batch's vectors that were written, and the rows written again after them."""
        if batch.actions is None and _all_differ(hashes):
            if len(batch):
                changes.write_vectors(self._stored(batch, batch.vectors))
                changes.remove_found(changes.state.rows_of(changes.connection, batch.ids, hashes))
                changes.name(batch.ids, hashes, batch.payloads)
            return batch.vectors, changes.added[:0]
        stored = changes.state.rows_of(changes.connection, batch.ids, hashes)
        result = outcome(batch, stored)
        if result.absent:
            raise InputError(f"the id {batch.ids[result.absent[0]]!r} has no vector to keep")
        if result.truncated:
            changes.remove(changes.state.ids.rows())
        else:
            changes.remove_found(stored)
        return self._add(changes, batch, hashes, result)

    def _add(
        self, changes: WriteTransaction, batch: Batch, hashes: Hashes, result: BatchOutcome
    ) -> tuple[Matrix, Rows]:
        fresh = np.array([*result.fresh.values()], np.int64).reshape(-1, 2)
        kept = np.array([*result.kept.values()], np.int64).reshape(-1, 2)
        kept = kept[kept[:, 1].argsort()]
        originals, rows = batch.vectors[fresh[:, 1]], kept[:, 1].copy()
        if records := [*fresh[:, 0].tolist(), *kept[:, 0].tolist()]:
            changes.write_vectors(self._stored(batch, originals) if len(fresh) else None, rows)
            payloads = batch.payloads and [batch.payloads[record] for record in records]
            changes.name([batch.ids[record] for record in records], hashes[records], payloads)
        return originals, rows

    def _stored(self, batch: Batch, vectors: Matrix) -> Matrix:
        vectors = np.ascontiguousarray(vectors, np.float32)
        if batch.projected or not self._projects:
            return vectors
        with np.errstate(over="ignore", invalid="ignore"):
            projected = project_unchecked(self._projection, vectors)
        if not np.isfinite(projected).all():
            raise InputError(_TOO_LARGE)
        return projected

    def _overflowing(self, batch: Batch) -> dict[int, Rejected]:
        refused = {}
        for record in np.flatnonzero((np.abs(batch.vectors) > _SAFE_VALUE).any(axis=1)).tolist():
            if batch.actions is None or batch.actions[record] == Action.UPSERT:
                try:
                    self._stored(batch, batch.vectors[record : record + 1])
                except InputError:
                    refused[record] = rejected_upsert(batch, record, _TOO_LARGE)
        return refused

    def _keep_up(self, moves: int) -> None:
        """Reclaim in step with the stream. The write before it stands whatever happens here."""
        try:
            while moves > 0 and (moved := self._reclaim(_BUSY_DEAD_SHARE)):
                moves -= moved
        except StoreError as error:
            log.debug("Reclaiming failed, and will be tried in the background: %s", error)

    def _reclaim(self, dead_share: float) -> int:
        writer = self._writer
        with explained(writer.path):
            rows = self._compactor.next_rows(writer.connection, writer.state, dead_share)
        if len(rows):
            with self._transaction() as changes:
                changes.move(rows)
            self._monitor.move(rows, changes.added)
        return len(rows)


def _all_differ(hashes: Hashes) -> bool:
    ordered = np.sort(hashes)
    return not (ordered[1:] == ordered[:-1]).any()
