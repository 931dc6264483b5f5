"""The engine: one open store, with its index and its monitor."""

import atexit
import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jlstream.arrays import Vector
from jlstream.batch import Batch, Id
from jlstream.engine.background import Background
from jlstream.engine.reading import Found, Reader
from jlstream.engine.upkeep import Upkeep
from jlstream.engine.views import View, Views
from jlstream.engine.watching import Watching, refill, restored_monitor
from jlstream.engine.writing import Writing
from jlstream.errors import InputError, OptionError, StoreError
from jlstream.given import as_vectors
from jlstream.index.cache import Cache
from jlstream.index.filters import Filter
from jlstream.index.paths import parse_path
from jlstream.index.space import Space
from jlstream.monitor import Distortion
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.store import database
from jlstream.store.disk import explained
from jlstream.store.settings import Settings, Wanted
from jlstream.store.state import State
from jlstream.store.status import describe, read_report
from jlstream.store.writer import Writer

log = logging.getLogger(__name__)

_ANY_MAP, _ANY_INDEX, _ANY_PROMISE = ProjectionOptions(), IndexOptions(), MonitorOptions()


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
    ) -> Self:
        """Open a store, or make one if `projection.input_dim` is given."""
        for key in index.indexed_fields or ():
            try:
                parse_path(key)
            except InputError as error:
                raise OptionError("index.indexed_fields", f"has a bad key: {error}") from None
        with explained(store.path), ExitStack() as resources:
            return cls(Wanted(store, projection, index, monitor), read_only, resources)

    def __init__(self, wanted: Wanted, read_only: bool, resources: ExitStack) -> None:
        self.path = Path(wanted.store.path)
        path = self.path.absolute()
        writer = None if read_only else resources.enter_context(closing(_writer(path, wanted)))
        stored, state = (writer.settings, writer.state) if writer else _read(path)
        settings = self._settings = stored.reconciled(wanted)
        self.projection = settings.projection(path)
        self.metric, self.keep_originals = settings.metric, settings.keep_originals
        space, cache = Space.of(settings, self.projection), Cache(path, settings)
        view = View(state, cache.load(state))
        views = self._views = Views(path, view, self._followed if read_only else None)
        resources.callback(views.close)
        self._reader = Reader(views, space, settings.indexed_fields)
        self._background = Background()
        resources.callback(self._background.stop)
        self._cache = cache if writer else None
        self._upkeep = Upkeep(views, space, self._cache, self._reader.warm, self._background)
        self._writing: Writing | None = None
        self._watching: Watching | None = None
        if writer:
            cache.keep_only(view.index.segments)
            self._prepare_to_write(writer, wanted)
        self._upkeep.catch_up()
        if self._writing and self._watching:
            self._upkeep.start()
            self._background.repeat("tidy", self._writing.tidy)
            self._background.repeat("monitor", self._watching.step)
        self._closing = threading.Lock()
        self._resources = resources.pop_all()
        atexit.register(self.close)

    def _prepare_to_write(self, writer: Writer, wanted: Wanted) -> None:
        views, settings = self._views, self._settings
        monitor = restored_monitor(views, settings, self.projection)
        if monitor.warning and wanted.monitor != _ANY_PROMISE:
            log.warning("%s", monitor.warning)
        writing = self._writing = Writing(writer, views, self.projection, monitor, wanted.store)
        if settings != writer.settings:
            with writing.editing() as connection:
                settings.save(connection)
        writing.expire()
        self._watching = Watching(views, settings, monitor, self._reader, writing)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __len__(self) -> int:
        return self._reader.count(None)

    def close(self) -> None:
        """Stop the threads, cache the index and free the store. Every write is durable already."""
        with self._closing:
            if not self._views.usable:
                return
            atexit.unregister(self.close)
            self._background.stop()
            with self._writing.lock if self._writing else ExitStack(), self._resources:
                self._leave_tidy()

    def _leave_tidy(self) -> None:
        if not (self._watching and self._cache):
            return
        try:
            self._upkeep.catch_up()
            self._upkeep.save()
            self._cache.keep_only(self._views.latest.index.segments)
            self._watching.distortion()
            self._watching.save(sample=True)
        except (StoreError, OSError) as error:
            log.warning("The store's report was not saved: %s", error)

    @property
    def positions(self) -> dict[str, Any]:
        """Where each source stands, as of the last commit."""
        with self._views.reading() as (connection, _):
            return database.positions(connection)

    def screen(self, batch: Batch) -> Batch:
        """Return the batch with the records that `write` would refuse among its rejected."""
        return self._writable().screen(batch)

    def write(self, batch: Batch) -> None:
        """Make a batch and its positions durable and searchable, whole or not at all."""
        self._writable().write(batch)
        self._upkeep.changed()

    def delete_where(self, where: Filter) -> int:
        """Delete the points that pass `where`, and return how many."""
        count = self._writable().remove(lambda: self._reader.matching(where))
        self._upkeep.changed()
        return count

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
        vector = self._as_stored(query, projected and not self.keep_originals)
        if self._watching and where is None and not exact:
            self._watching.meter.offer(vector)
        return self._reader.search(vector, k, where, exact, with_vectors) if k > 0 else []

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

    def settle(self) -> None:
        """Finish the reclaiming, sealing and merging that would follow in the background."""
        while self._writing and self._writing.tidy():
            pass
        self._upkeep.settle()

    def distortion(self) -> Distortion:
        """Return the distortion of the live points."""
        if self._watching:
            return self._watching.distortion()
        monitor = restored_monitor(self._views, self._settings, self.projection)
        refill(monitor, self._views, self._settings)
        return monitor.report()

    def status(self) -> dict[str, Any]:
        """Describe the store, ready for JSON. It never holds the seed."""
        with self._views.reading() as (connection, _):
            report = self._watching.report() if self._watching else read_report(connection)
            return describe(connection, self._views.path, self._settings) | report

    def _followed(self) -> None:
        self._upkeep.start()
        self._upkeep.changed(helping=False)  # The sealing thread is a reader too.

    def _writable(self) -> Writing:
        if self._writing is None:
            raise StoreError(f"{self.path} is open read-only.")
        self._views.require_open()
        return self._writing

    def _as_stored(self, query: ArrayLike, projected: bool) -> Vector:
        vector = np.ascontiguousarray(query, np.float32)
        length = self.projection.dim if projected else self.projection.input_dim
        if vector.shape != (length,):
            given = f"{len(vector)} values" if vector.ndim == 1 else f"the shape {vector.shape}"
            raise InputError(f"the query has {given}, expected {length}")
        if not 0 < np.vdot(vector, vector) < np.inf:  # Quick, and true of all but a few good ones.
            as_vectors("query", vector, length, self.metric, one=True)
        return vector if projected or self.keep_originals else self.projection(vector)


def _writer(path: Path, wanted: Wanted) -> Writer:
    creating = wanted.projection.input_dim is not None and not database.exists(path)
    return Writer(path, Settings.new(wanted) if creating else None)


def _read(path: Path) -> tuple[Settings, State]:
    with closing(database.connect(path)) as connection:
        settings = Settings.read(connection)
        return settings, State.read(connection, path, settings.width)
