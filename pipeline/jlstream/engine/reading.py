"""Searches and lookups. Each sees one commit, whatever is written meanwhile."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import repeat
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from jlstream.arrays import Doubles, Rows, Vector
from jlstream.batch import Id
from jlstream.engine.views import View, Views
from jlstream.index.filters import Filter
from jlstream.index.parts import Part, Segment, Selection
from jlstream.index.scan import Query
from jlstream.index.search import search
from jlstream.index.selecting import Selecting
from jlstream.index.space import Space
from jlstream.store import points


class Found(NamedTuple):
    """A point. `vector` is as stored: the projection, in a store that keeps no originals."""

    id: Id
    score: float
    payload: bytes | None
    vector: Vector | None


_as_found = partial(tuple.__new__, Found)  # Three times as quick as the class's own constructor.


class Reader:
    """Safe to call from any thread. Queries have the width of the stored vectors."""

    def __init__(self, views: Views, space: Space, indexed: Sequence[str]) -> None:
        self.effort = 1.0
        """How many times the calibrated candidates and lists a search takes."""
        self._views = views
        self._space = space
        self._indexed = indexed

    def search(
        self, query: Vector, k: int, where: Filter | None, exact: bool, with_vectors: bool
    ) -> list[Found]:
        """Return the k nearest points, best first."""
        with self._views.reading() as (connection, view):
            k = min(k, view.state.count + 1)
            asked = Query(query, k, view.state.table, self._space, self.effort, exact)
            rows, costs = search(asked, self._selected(connection, view, where))
            scores = costs if self._space.metric == "l2" else 0.0 - costs
            return _found(connection, view, rows, scores.tolist(), with_vectors)

    def costs(self, query: Vector, k: int, *, exact: bool) -> Doubles:
        """Return the costs of the k nearest points, lowest first."""
        state, index = self._views.latest
        asked = Query(query, k, state.table, self._space, self.effort, exact)
        return search(asked, [(part, part.selection) for part in index.parts])[1]

    def retrieve(self, ids: Sequence[Id], with_vectors: bool) -> list[Found]:
        """Return those of `ids` that are stored, once each, in the order given."""
        with self._views.reading() as (connection, view):
            stored = view.state.rows_of(connection, ids)
            rows = [stored[name] for name in dict.fromkeys(map(str, ids)) if name in stored]
            return _found(connection, view, np.array(rows, np.int64), repeat(0.0), with_vectors)

    def holds_any(self, ids: Sequence[Id]) -> bool:
        """Return whether any of `ids` is stored."""
        with self._views.reading() as (connection, view):
            return bool(view.state.rows_of(connection, ids))

    def count(self, where: Filter | None) -> int:
        """Return how many points pass `where`."""
        with self._views.reading() as (connection, view):
            if where is None:
                return view.state.count
            return sum(selection.count for _, selection in self._selected(connection, view, where))

    def matching(self, where: Filter) -> Rows:
        """Return the rows that pass `where`."""
        with self._views.reading() as (connection, view):
            return self._matching(connection, view, where)

    def scroll(
        self, start: Id | None, limit: int, where: Filter | None, with_vectors: bool
    ) -> list[Found]:
        """Return points by id, integers before strings, from `start` on."""
        with self._views.reading() as (connection, view):
            among = None if where is None else self._matching(connection, view, where)
            rows = points.in_id_order(connection, start, limit, among)
            return _found(connection, view, rows, repeat(0.0), with_vectors)

    def warm(self, segment: Segment) -> None:
        """Read a segment's indexed fields, so that no query waits for them."""
        for key in self._indexed:
            with self._views.reading() as (connection, view):
                selecting = Selecting(connection, view.state, self._indexed)
                for part in segment.parts:
                    selecting.column(part, key)

    def _selected(
        self, connection: Connection, view: View, where: Filter | None
    ) -> list[tuple[Part, Selection]]:
        if where is None:
            return [(part, part.selection) for part in view.index.parts]
        selecting = Selecting(connection, view.state, self._indexed)
        return [(part, selecting.select(part, where)) for part in view.index.parts]

    def _matching(self, connection: Connection, view: View, where: Filter) -> Rows:
        rows = [selection.rows for _, selection in self._selected(connection, view, where)]
        return np.concatenate([np.empty(0, np.int64), *rows])


def _found(
    connection: Connection, view: View, rows: Rows, scores: Iterable[float], with_vectors: bool
) -> list[Found]:
    vectors = view.state.table.gather(rows) if with_vectors else repeat(None)
    ids, texts = points.fetch(connection, rows)
    payloads = [None if text is None else text.encode() for text in texts]
    return list(map(_as_found, zip(ids, scores, payloads, vectors, strict=False)))
