"""Searches and lookups. Each sees one commit, whatever is written meanwhile."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import repeat
from sqlite3 import Connection
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from jlstream.arrays import Doubles, Matrix, Rows, Vector
from jlstream.batch import Id
from jlstream.engine import post_filter
from jlstream.engine.snapshots import Snapshot, SnapshotPublisher
from jlstream.index.filters import Filter
from jlstream.index.filters.fields import Field
from jlstream.index.filters.ordering import OrderBy, rows_holding
from jlstream.index.filters.parser import MAX_FILTER_KEYS
from jlstream.index.filters.selection import RowSelector
from jlstream.index.row_set import NO_ROWS, RowSet
from jlstream.options import Metric
from jlstream.store.id_order import IdOrder
from jlstream.store.rows import DamagedRowError
from jlstream.store.sqlite import points


class _HasScore(Protocol):
    @property
    def score(self) -> float: ...


_Hit = TypeVar("_Hit", bound=_HasScore)


class Found(NamedTuple):
    """A point. `vector` is as stored: the projection, in a store that keeps no originals."""

    id: Id
    score: float
    payload: bytes | None
    vector: Vector | None


_as_found = partial(tuple.__new__, Found)  # Three times as quick as the class's own constructor.


class PointColumns(NamedTuple):
    """Points, column by column. Of several queries, each has as many, one query after another."""

    ids: list[Id]
    scores: list[float]
    payloads: list[bytes]
    """JSON, or empty for none."""
    vectors: Matrix | None

    def found(self) -> list[Found]:
        """Return the points one by one."""
        payloads = [text or None for text in self.payloads]
        vectors = repeat(None) if self.vectors is None else self.vectors
        return list(map(_as_found, zip(self.ids, self.scores, payloads, vectors, strict=False)))


class PointReader:
    """Safe to call from any thread. Queries have the width of the stored vectors."""

    def __init__(
        self, snapshots: SnapshotPublisher, target_recall: float, indexed: Sequence[str]
    ) -> None:
        self.misses = 1 - target_recall
        """The share of the nearest that a search may miss. The monitor lowers it if need be."""
        self._snapshots = snapshots
        self._selector = RowSelector(indexed)
        self._order = IdOrder()
        self._warmed: tuple[Sequence[str], int] | None = None
        """The indexed keys that were last read, and up to which row."""
        self._read_fields: frozenset[Field] = frozenset()
        """Those that the selector has lately read for all rows."""
        self._to_read: Filter | None = None

    def search(
        self, queries: Matrix, k: int, where: Filter | None, exact: bool, with_vectors: bool
    ) -> PointColumns:
        """Return the k nearest points of each query, best first."""
        misses, snapshots = 0 if exact else self.misses, self._snapshots
        if where is None and not snapshots.following:
            # A row's id and payload never change. So no transaction is needed, unless a hit is
            # deleted before it is looked up.
            try:
                with snapshots.glancing() as (connection, snapshot):
                    return _search(connection, snapshot, queries, k, misses, None, with_vectors)
            except (points.MissingPointError, DamagedRowError):
                pass
        with snapshots.reading() as (connection, snapshot):
            large = snapshot.state.count >= post_filter.LEAST_ROWS
            unread = where and where.fields - self._read_fields
            if where and unread and large and misses and len(queries) == 1:
                found = post_filter.nearest_passing(connection, snapshot, queries, k, misses, where)
                if found:
                    self._to_read = where
                    return _scored(connection, snapshot, *found, with_vectors)
            among = self._select(connection, snapshot, where) if where else None
            return _search(connection, snapshot, queries, k, misses, among, with_vectors)

    def costs(self, snapshot: Snapshot, query: Vector, k: int, *, exact: bool) -> Doubles:
        """Return the costs of the k nearest points, lowest first."""
        misses = 0 if exact else self.misses
        return np.array(snapshot.index.search(snapshot.state.table, query[None], k, misses)[1])

    def retrieve(self, ids: Sequence[Id], with_vectors: bool) -> list[Found]:
        """Return those of `ids` that are stored, once each, in the order given."""
        with self._snapshots.reading() as (connection, snapshot):
            stored = snapshot.state.rows_of(connection, ids)
            rows = [stored[name] for name in dict.fromkeys(map(str, ids)) if name in stored]
            return _look_up(connection, snapshot, rows, with_vectors).found()

    def holds_any(self, ids: Sequence[Id]) -> bool:
        """Return whether any of `ids` is stored."""
        with self._snapshots.reading() as (connection, snapshot):
            return bool(snapshot.state.rows_of(connection, ids))

    def count(self, where: Filter | None) -> int:
        """Return how many points pass `where`."""
        with self._snapshots.reading() as (connection, snapshot):
            return (self._select(connection, snapshot, where) if where else snapshot.state).count

    def matching(self, where: Filter) -> Rows:
        """Return the rows that pass `where`."""
        with self._snapshots.reading() as (connection, snapshot):
            return self._select(connection, snapshot, where).rows()

    def points_at(self, rows: Rows) -> Iterator[Found]:
        """Yield the points of live `rows`, without vectors. Nothing may be written meanwhile."""
        for block in points.blocks(rows):
            with self._snapshots.reading() as (connection, snapshot):
                part = _look_up(connection, snapshot, block.tolist(), False)
            yield from part.found()

    def scroll(
        self, start: Id | None, limit: int, where: Filter | None, with_vectors: bool
    ) -> list[Found]:
        """Return points by id, integers before strings, from `start` on."""
        with self._snapshots.reading() as (connection, snapshot):
            among = self._select(connection, snapshot, where) if where else snapshot.index.live
            rows = self._order.page(connection, snapshot.state, start, limit, among.contains)
            return _look_up(connection, snapshot, rows.tolist(), with_vectors).found()

    def ordered(
        self, order: OrderBy, limit: int, where: Filter | None, with_vectors: bool
    ) -> list[Found]:
        """Return the first points by value and then by id. Each has its value for a score."""
        with self._snapshots.reading() as (connection, snapshot):
            state, live = snapshot.state, snapshot.index.live
            among = self._select(connection, snapshot, where) if where else live
            columns = self._selector.columns(connection, state, live, order.field)
            first = order.first(columns, among.contains, limit + 1)
            if len(first) > limit and (last := first.pop()[0]) == first[-1][0]:
                # The page ends within a tie, of any length, so its ids decide who is on it.
                first = [pair for pair in first if pair[0] != last]
                tied = rows_holding(columns, last)
                allowed = RowSet.empty().changed(tied[among.contains(tied)], NO_ROWS).contains
                rows = self._order.page(connection, state, None, limit - len(first), allowed)
                first += zip(repeat(last), rows.tolist())
            values, hits = [value for value, _ in first], [row for _, row in first]
            return in_order(
                _look_up(connection, snapshot, hits, with_vectors, values).found(), order
            )

    def index_fields(self, keys: Sequence[str]) -> None:
        """Replace the keys whose columns are kept in memory. `warm` reads the new ones."""
        self._selector.indexed = tuple(keys)

    def warm(self) -> bool:
        """Read a new filter's keys, and new rows' indexed fields, so that no query waits."""
        if where := self._to_read:
            self._to_read = None
            self.count(where)
        indexed = self._selector.indexed
        if indexed and self._warmed != (indexed, self._snapshots.latest.state.next_row):
            with self._snapshots.reading() as (connection, (state, index)):
                for field in (pinned := self._selector.pinned()):
                    self._selector.columns(connection, state, index.live, field)
                self._warmed = indexed, state.next_row
                self._read_fields |= pinned
        return False

    def _select(self, connection: Connection, snapshot: Snapshot, where: Filter) -> RowSet:
        selected = self._selector.select(connection, snapshot.state, snapshot.index.live, where)
        if not where.fields <= self._read_fields:
            full = len(self._read_fields) >= MAX_FILTER_KEYS
            kept = self._selector.pinned() if full else self._read_fields
            self._read_fields = where.fields.union(kept)
        return selected


def in_order(found: list[Found], order: OrderBy) -> list[Found]:
    """Sort points that have their values for scores. Ties go by id, integers before strings."""
    return sorted(found, key=lambda one: (order.rank(one.score), isinstance(one.id, str), one.id))


def within_threshold(hits: Sequence[_Hit], threshold: float, metric: Metric) -> list[_Hit]:
    """Keep the hits with at least this score or, under l2, at most this distance.

    Many clients hold a score as a float32. Comparing in that lets it pass as its own threshold.
    """
    sign = -1 if metric == "l2" else 1
    with np.errstate(over="ignore"):
        least = np.float32(sign * threshold)
        return [hit for hit in hits if np.float32(sign * hit.score) >= least]


def _search(
    connection: Connection,
    snapshot: Snapshot,
    queries: Matrix,
    k: int,
    misses: float,
    among: RowSet | None,
    with_vectors: bool,
) -> PointColumns:
    rows, costs, _, _ = snapshot.index.search(snapshot.state.table, queries, k, misses, among)
    return _scored(connection, snapshot, rows, costs, with_vectors)


def _scored(
    connection: Connection,
    snapshot: Snapshot,
    rows: list[int],
    costs: list[float],
    with_vectors: bool,
) -> PointColumns:
    scores = costs if snapshot.index.space.metric == "l2" else [0.0 - cost for cost in costs]
    return _look_up(connection, snapshot, rows, with_vectors, scores)


def _look_up(
    connection: Connection,
    snapshot: Snapshot,
    rows: list[int],
    with_vectors: bool,
    scores: list[float] | None = None,
) -> PointColumns:
    vectors = snapshot.state.table.gather(np.array(rows, np.int64)) if with_vectors else None
    ids, payloads = points.fetch(connection, rows)
    return PointColumns(ids, scores or [0.0] * len(ids), payloads, vectors)
