"""The engine: one open store, with its index and its monitor."""

import atexit
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jlstream.arrays import Matrix
from jlstream.batch import Batch, Id
from jlstream.engine.background import BackgroundThreads
from jlstream.engine.batch_writer import BatchWriter
from jlstream.engine.edits import Deletion, Edit, combined
from jlstream.engine.index_saver import IndexSaver, return_free_memory
from jlstream.engine.monitor_loop import (
    LEAST_QUERIES,
    MonitorLoop,
    refill,
    restored_monitor,
    sample_recall,
)
from jlstream.engine.point_reader import Found, PointColumns, PointReader
from jlstream.engine.snapshots import Snapshot, SnapshotPublisher
from jlstream.errors import InputError, OptionError, StoreError
from jlstream.index.cache import IndexCache
from jlstream.index.filters import Filter
from jlstream.index.filters.ordering import OrderBy
from jlstream.index.filters.paths import parse_path
from jlstream.index.space import Space
from jlstream.monitor import Distortion
from jlstream.monitor.recall import Recall
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.store.disk import FileIdentity, explained
from jlstream.store.maintenance.status import describe, read_report
from jlstream.store.settings import OpenOptions, StoreSettings
from jlstream.store.sqlite import database, entries
from jlstream.store.state import StoreState
from jlstream.store.writer import StoreWriter
from jlstream.validation import as_vectors

log = logging.getLogger(__name__)

_ANY_MAP, _ANY_INDEX, _ANY_PROMISE = ProjectionOptions(), IndexOptions(), MonitorOptions()
_AWAKE_SECONDS = 15.0  # The last step after a write, caching the index, comes within ten.


class Engine:
    """Safe to call from any thread. A read-only one follows the store's writer."""

    @classmethod
    def open(
        cls,
        store: StoreOptions,
        projection: ProjectionOptions = _ANY_MAP,
        index: IndexOptions = _ANY_INDEX,
        monitor: MonitorOptions = _ANY_PROMISE,
        *,
        read_only: bool = False,
        shared: BackgroundThreads | None = None,
    ) -> Self:
        """Open a store, or make one if `projection.input_dim` is given.

        On `shared` threads, its background work goes on only for a while after each `touch`.
        """
        for key in index.indexed_fields or ():
            try:
                parse_path(key)
            except InputError as error:
                raise OptionError("index.indexed_fields", f"has a bad key: {error}") from None
        with explained(store.path), ExitStack() as resources:
            return cls(OpenOptions(store, projection, index, monitor), read_only, shared, resources)

    def __init__(
        self,
        wanted: OpenOptions,
        read_only: bool,
        shared: BackgroundThreads | None,
        resources: ExitStack,
    ) -> None:
        self.path, self.read_only = Path(wanted.store.path), read_only
        path = self.path.absolute()
        writer = None if read_only else resources.enter_context(closing(_writer(path, wanted)))
        # It stays open, which `FileIdentity` needs.
        connection = resources.enter_context(closing(database.connect(path)))
        identity = FileIdentity(path, database.NAME)
        stored = StoreSettings.read(connection)
        settings = self._settings = stored.reconciled(wanted)
        self.projection = settings.projection(path)
        self.metric, self.keep_originals = settings.metric, settings.keep_originals
        cache = IndexCache(path, settings, Space.of(settings, self.projection))
        cached = cache.load()  # Before the state, which another process may be moving on.
        with connection:
            state = writer.state if writer else StoreState.read(connection, path, settings.width)
        snapshot = Snapshot(state, cache.caught_up(cached, state))
        snapshots = self._snapshots = SnapshotPublisher(
            path, identity, snapshot, following=read_only
        )
        resources.callback(snapshots.close)
        self._reader = PointReader(snapshots, settings.target_recall, settings.indexed_keys)
        threads = self._background = shared or BackgroundThreads()
        if not shared:
            resources.callback(threads.stop)
        self._resting_at = 0.0 if shared else math.inf
        self._saver = IndexSaver(snapshots, cache) if writer else None
        self._batch_writer: BatchWriter | None = None
        self._monitor_loop: MonitorLoop | None = None
        if writer:
            cache.remove_others()
            self._prepare_to_write(writer, wanted, threads.waker("split"))
        steps: dict[str, Callable[[], bool]] = {"follow": snapshots.keep_up}
        if self._batch_writer and self._monitor_loop and self._saver:
            steps = {
                "split": snapshots.tidy_index,
                "tidy": self._batch_writer.tidy,
                "monitor": self._monitor_loop.step,
                "cache": self._saver.step,
            }
        steps["fields"] = self._reader.warm
        for name, step in steps.items():
            threads.repeat(self, name, step, self._awake)
        self._closing = threading.Lock()
        self._resources = resources.pop_all()
        atexit.register(self.close)

    def _prepare_to_write(
        self, writer: StoreWriter, wanted: OpenOptions, committed: threading.Event
    ) -> None:
        snapshots, settings = self._snapshots, self._settings
        monitor = restored_monitor(snapshots, settings, self.projection)
        if monitor.warning and wanted.monitor != _ANY_PROMISE:
            log.warning("%s", monitor.warning)
        batch_writer = self._batch_writer = BatchWriter(
            writer, snapshots, self.projection, monitor, wanted.store, committed
        )
        if settings != writer.settings:
            with batch_writer.editing() as connection:
                settings.save(connection)
        batch_writer.expire()
        self._monitor_loop = MonitorLoop(snapshots, settings, monitor, self._reader, batch_writer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self._reader.count(None)

    def touch(self) -> None:
        """Note that the store is in use."""
        self._resting_at = max(self._resting_at, time.monotonic() + _AWAKE_SECONDS)

    def _awake(self) -> bool:
        return time.monotonic() < self._resting_at

    def close(self) -> None:
        """Stop the threads, cache the index and free the store. Every write is durable already."""
        with self._closing:
            if not self._snapshots.usable:
                return
            atexit.unregister(self.close)
            self._background.cancel(self)
            with self._batch_writer.lock if self._batch_writer else ExitStack(), self._resources:
                self._leave_tidy()

    def _leave_tidy(self) -> None:
        if not (self._monitor_loop and self._saver):
            return
        try:
            self._saver.save()
            self._monitor_loop.distortion()
            self._monitor_loop.save(sample=True)
        except (StoreError, OSError) as error:
            log.warning("The store's report was not saved: %s", error)

    @property
    def positions(self) -> dict[str, Any]:
        """Where each source stands, as of the last commit."""
        with self._snapshots.reading() as (connection, _):
            return entries.positions(connection)

    def held(self, first: str, last: str, limit: int) -> dict[str, Any]:
        """Return up to `limit` values that a source holds, by name, from `first` to `last`."""
        with self._snapshots.reading() as (connection, _):
            return entries.held(connection, first, last, limit)

    def screen(self, batch: Batch) -> Batch:
        """Return the batch with the records that `write` would refuse among its rejected."""
        return self._writable().screen(batch)

    def write(self, batch: Batch) -> None:
        """Make a batch and its positions durable and searchable, whole or not at all."""
        self._writable().write(batch)

    def edit(self, edits: Sequence[Edit]) -> None:
        """Make `edits` durable, in order, all or none. Each sees those before it."""
        writer = self._writable()
        match edits:
            case [Batch() as batch]:
                writer.write(batch)
            case [Deletion(Filter() as where)]:
                self.delete_where(where)
            case _:
                with writer.lock:
                    if len(batch := combined(edits, self._reader, self.projection.input_dim)):
                        writer.write(batch)

    def delete_where(self, where: Filter) -> int:
        """Delete the points that pass `where`, however many, and return their count."""
        return self._writable().remove(lambda: self._reader.matching(where))

    def amend(self, change: Callable[[StoreSettings], StoreSettings]) -> None:
        """Store the settings that `change` makes of the present ones, and index their keys."""
        writer = self._writable()
        with writer.lock:
            settings = change(self._settings)
            with writer.editing() as connection:
                settings.save(connection)
            self._settings = settings
            self._reader.index_fields(settings.indexed_keys)

    def note(self, key: str, value: object) -> None:
        """Keep a JSON value, which `status` shows under "notes"."""
        self._writable().note(key, value)

    def search(
        self,
        query: ArrayLike,
        k: int,
        where: Filter | None = None,
        *,
        exact: bool = False,
        with_vectors: bool = False,
        projected: bool = False,
    ) -> list[Found]:
        """Return the k nearest points, best first. A `projected` query is a stored projection."""
        if self._settings.qdrant_rules and self.metric == "cosine" and not np.any(query):
            return self.scroll(None, k, where, with_vectors=with_vectors)  # All score 0.
        queries = self.as_queries(query, projected=projected and not self.keep_originals)
        return self.nearest(queries, k, where, exact, with_vectors).found() if k > 0 else []

    def as_queries(self, query: ArrayLike, *, projected: bool = False) -> Matrix:
        """Check one query, and return it as `nearest` takes it."""
        vector = np.ascontiguousarray(query, np.float32)
        length = self.projection.dim if projected else self.projection.input_dim
        if vector.shape != (length,):
            given = f"{len(vector)} values" if vector.ndim == 1 else f"the shape {vector.shape}"
            raise InputError(f"the query has {given}, expected {length}")
        if not 0 < np.vdot(vector, vector) < np.inf:  # Quick, and true of all but a few good ones.
            as_vectors("query", vector, length, self.metric, one=True)
        return (vector if projected or self.keep_originals else self.projection(vector))[None]

    def nearest(
        self,
        queries: Matrix,
        k: int,
        where: Filter | None = None,
        exact: bool = False,
        with_vectors: bool = False,
    ) -> PointColumns:
        """Search for sound queries, which are as the stored vectors are: projected, or not."""
        if self._monitor_loop and where is None and not exact:
            self._monitor_loop.meter.offer(queries, k)
        return self._reader.search(queries, k, where, exact, with_vectors)

    def retrieve(self, ids: Sequence[Id], *, with_vectors: bool = False) -> list[Found]:
        """Return those of `ids` that are stored, once each, in the order given."""
        return self._reader.retrieve(ids, with_vectors)

    def holds_any(self, ids: Sequence[Id]) -> bool:
        """Return whether any of `ids` is stored."""
        return self._reader.holds_any(ids)

    def count(self, where: Filter | None = None) -> int:
        """Return how many points pass `where`."""
        return self._reader.count(where)

    def scroll(
        self,
        start: Id | None,
        limit: int,
        where: Filter | None = None,
        *,
        with_vectors: bool = False,
    ) -> list[Found]:
        """Return points by id, integers before strings, from `start` on."""
        return self._reader.scroll(start, limit, where, with_vectors)

    def ordered(
        self, order: OrderBy, limit: int, where: Filter | None = None, *, with_vectors: bool = False
    ) -> list[Found]:
        """Return the first points by a payload value, which each has for its score."""
        return self._reader.ordered(order, limit, where, with_vectors)

    def settle(self) -> None:
        """Wait for a write under way, and finish what would follow it in the background."""
        while self._batch_writer and self._batch_writer.tidy(settling=True):
            pass
        self._snapshots.tidy_index()
        self._reader.warm()
        if self._saver:
            self._saver.save()
        return_free_memory()

    def distortion(self) -> Distortion:
        """Return the distortion of the live points."""
        if self._monitor_loop:
            return self._monitor_loop.distortion()
        monitor = restored_monitor(self._snapshots, self._settings, self.projection)
        refill(monitor, self._snapshots, self._settings)
        return monitor.report()

    def recall(self) -> Recall | None:
        """Return live recall or, while that rests on too few queries, a sample's."""
        live = self.status()["recall"]
        if live and live["queries"] >= LEAST_QUERIES:
            return Recall(**live)
        with self._snapshots.reading() as (_, snapshot):
            return sample_recall(self._reader, snapshot)

    def status(self) -> dict[str, Any]:
        """Describe the store, ready for JSON. It never holds the seed."""
        with self._snapshots.reading() as (connection, _):
            report = self._monitor_loop.report() if self._monitor_loop else read_report(connection)
            return describe(connection, self._snapshots.path, self._settings) | report

    def _writable(self) -> BatchWriter:
        if self._batch_writer is None:
            raise StoreError(f"{self.path} is open read-only.")
        self._snapshots.require_open()
        return self._batch_writer


def _writer(path: Path, wanted: OpenOptions) -> StoreWriter:
    creating = wanted.projection.input_dim is not None and not database.exists(path)
    return StoreWriter(path, StoreSettings.new(wanted) if creating else None)
