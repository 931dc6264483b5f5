"""The index of one commit."""

from dataclasses import dataclass

import numpy as np

from jlstream.arrays import Mask, Matrix, Rows, Vector
from jlstream.index import numpy_fallback
from jlstream.index.effort import LEAST_K, band_errors, effort_for
from jlstream.index.growth import ListWriter, first_list, list_limit, too_long
from jlstream.index.lists import CodedRows
from jlstream.index.native import kernel
from jlstream.index.numpy_fallback import Neighbours
from jlstream.index.row_set import NO_ROWS, RowSet
from jlstream.index.space import Space
from jlstream.store.rows import RowTable

EXACT_ROWS = 256
"""So few rows are rescored about as quickly as a query is projected and its tables made."""

_SWEEP_SHARE = 1 / 4  # So the lists hold at most about one dead row for each two live ones.
_RESCORING_COST = 3  # A byte of a stored vector costs about this many bytes of scanned codes.


@dataclass(frozen=True)
class Index:
    """Immutable, so that searches need no lock. Only the newest may be `changed`: see `Lists`.

    Each live row is in one list of `coded`, or else among the `uncoded`.
    """

    space: Space
    live: RowSet
    coded: CodedRows | None
    uncoded: Rows
    unswept: int = 0
    """How many rows were removed since the lists were last swept."""

    @classmethod
    def empty(cls, space: Space) -> "Index":
        """Return the index of no rows."""
        return cls(space, RowSet.empty(), None, NO_ROWS)

    @property
    def list_count(self) -> int:
        """How many lists there are. A store too small for one counts as one."""
        return len(self.coded.lists.in_use) if self.coded else min(1, self.live.count)

    @property
    def nbytes(self) -> int:
        """Its memory."""
        coded = self.coded.lists.nbytes + self.coded.directory.nbytes if self.coded else 0
        return coded + self.live.bits.nbytes + self.uncoded.nbytes

    def changed(self, table: RowTable, added: Rows, removed: Rows) -> "Index":
        """Return the index with the ascending rows `added` of `table`, then without `removed`.

        It is whole, but searches are quickest once it has been `tidied`.
        """
        if not (len(added) or len(removed)):
            return self
        live, coded, uncoded = self.live.changed(added, removed), self.coded, self.uncoded
        if live.count <= (EXACT_ROWS // 2 if coded else EXACT_ROWS):
            return Index(self.space, live, None, live.rows())
        if len(removed):
            added, uncoded = added[live.contains(added)], uncoded[live.contains(uncoded)]
        if coded is None:
            added, uncoded = np.concatenate([uncoded, added]), NO_ROWS
            coded = first_list(self.space, table, added[:EXACT_ROWS])
        writer, unswept = ListWriter(coded, table, live), self.unswept + len(removed)
        writer.add(added)
        uncoded = np.concatenate([uncoded, *writer.uncoded])
        index = Index(self.space, live, writer.coded, uncoded, unswept)
        # Whoever was to tidy has fallen behind. `add` has done the splits that they left.
        return index.tidied(table) if self.unswept > 2 * _SWEEP_SHARE * live.count else index

    def tidied(self, table: RowTable) -> "Index":
        """Return the index with its long lists split, and swept if many rows were removed."""
        count = self.live.count
        sweeping = self.unswept > _SWEEP_SHARE * count
        if not self.coded or (
            not sweeping and too_long(self.coded.lists, list_limit(count)) is None
        ):
            return self
        writer = ListWriter(self.coded, table, self.live)
        if sweeping:
            writer.sweep()
        writer.split_long_lists()
        uncoded = np.concatenate([self.uncoded, *writer.uncoded])
        return Index(self.space, self.live, writer.coded, uncoded, 0 if sweeping else self.unswept)

    def search(
        self, table: RowTable, queries: Matrix, k: int, misses: float, among: RowSet | None = None
    ) -> Neighbours:
        """Return the k nearest live rows, or rows `among` them, but for a share `misses`.

        With `misses` of 0 it is exact.
        """
        space, coded, exact, allowed = self.space, self.coded, self.uncoded, among or self.live
        if not misses or (among and self._few(among.count)):
            coded, exact, misses = None, allowed.rows(), 0.5
        elif among and len(exact):
            exact = exact[among.contains(exact)]
        effort = effort_for(min(max(k, LEAST_K), allowed.count) or 1, misses, space.metric)
        return kernel.search(space, coded, table, allowed, exact, queries, min(k, effort.k), effort)

    def outside_bands(self, table: RowTable, query: Vector, misses: float) -> Mask:
        """Return, for the rows of the query's nearest list, which lie outside their bands."""
        if self.coded is None or not len(
            numbers := np.flatnonzero(self.coded.lists.entries["length"])
        ):
            return np.empty(0, bool)
        space, lists, scale = self.space, self.coded.lists, self.coded.scale
        scaled = numpy_fallback.scaled_query(space, query, scale)[None]
        projected = space.project(scaled)
        number = kernel.assign(lists, self.coded.directory, scaled, projected)[0]
        number = number if number in numbers else numbers[0]
        z = band_errors(misses)
        estimates, bands = numpy_fallback.estimate(lists, number, scaled[0], projected[0], z)
        kept = self.live.contains(rows := lists.rows(number))
        kept[EXACT_ROWS:] = False
        vectors = table.gather(rows[kept], unit=space.metric == "cosine", scale=scale)
        errors = numpy_fallback.scaled_costs(space, vectors, scaled[0]) - estimates[kept]
        return np.abs(errors) > bands[kept]

    def _few(self, matches: int) -> bool:
        """Whether to rescore all the rows that match, rather than scan most lists to find them."""
        scanning = self.live.count * (self.space.code_bytes + 12)
        return (matches - EXACT_ROWS) * 4 * self.space.width * _RESCORING_COST <= scanning
