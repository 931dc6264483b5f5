"""Adding rows to the lists, splitting those that grow too long, and clearing out dead rows.

- The centroids are coded too, as one more list, so finding the nearest is itself a scan of codes.
- Under drift, the first rows of a new region join far lists. Each split looks again at such strays.
- A deleted row stays in its list until that is repacked, and the bitmap of live rows hides it.
- Identical vectors cannot be split. They get a list of their own, from which a search takes just k.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from jlstream.arrays import Mask, Matrix, Rows
from jlstream.index.lists import STRAY, CodedRows, ListKind, Lists
from jlstream.index.native import kernel
from jlstream.index.row_set import RowSet
from jlstream.index.space import LONGEST, Space
from jlstream.projection.threads import on_all_cores
from jlstream.store.rows import DamagedRowError, RowTable

log = logging.getLogger(__name__)

# A list splits past max(LEAST_LIMIT, 1.2 √n) rows: about √n lists, as is usual for inverted files,
# but none so short that reaching its centroid costs a query more than scanning its codes.
LEAST_LIMIT = 384
_LIMIT_A_ROOT = 1.2
_CHUNK_ROWS, _CHUNK_BYTES = 1024, 4 << 20  # Coded together, so that they stay in the cache.
_ROWS_A_THREAD = (
    512  # Two milliseconds of work. A smaller batch leaves the other cores to searches.
)
_SPLITS_A_CHUNK = 64  # Far more than a chunk needs. It ends a cycle that rounding might start.
_POWER_STEPS, _POWER_ROWS = 3, 96  # The direction only seeds two centroids, so it may be rough.
_WORTH_SPLITTING = 0.9  # A long list with fewer live rows than this share of the limit is repacked.
_WORTH_REPACKING = 0.8  # In a sweep. A list that fills up is repacked at about this share too.
_WORTH_KEEPING = 1 / 8  # Of the limit: a quarter of what a split leaves.
# Clusters that arrive one after another had recall of 0.980 with no recheck, and 0.993 with this.
_RECHECKED_LISTS, _LEAST_STRAYS = 4, 3
_MOST_RETIRED = 1 / 4  # Of the directory, which is then made again around its new centre.


class ListWriter:
    """Makes the successor of a `CodedRows`, which searches go on reading meanwhile.

    `uncoded` gathers the rows that cannot be coded: damaged ones, and those so far off the
    index's scale that float32 has no squares for them. Every search rescores them.
    """

    def __init__(self, coded: CodedRows, table: RowTable, live: RowSet) -> None:
        self.uncoded: list[Rows] = []
        self._lists, self._directory = coded.lists.copy(), coded.directory.copy()
        self._space, self._scale = coded.lists.space, coded.scale
        self._table, self._live = table, live
        self._limit = list_limit(live.count)

    @property
    def coded(self) -> CodedRows:
        """The lists as they are now."""
        return CodedRows(self._lists, self._directory, self._scale)

    def add(self, rows: Rows) -> None:
        """Project and code `rows`. The lists that the last of them make too long are left so."""
        step = max(1, min(_CHUNK_ROWS, _CHUNK_BYTES // (4 * self._space.width)))
        for start in range(0, len(rows), step):
            self.split_long_lists()
            chunk = rows[start : start + step]
            parts = np.array_split(chunk, -(-len(chunk) // _ROWS_A_THREAD))
            for placed in on_all_cores(self._placed, parts):
                self._append(*placed)

    def sweep(self) -> None:
        """Repack the lists that deletes have thinned, and dissolve those that are nearly empty."""
        lists, homeless = self._lists, []
        ordinary = lists.entries["kind"] == ListKind.ORDINARY
        longest = np.where(ordinary, lists.entries["length"], -1).argmax()  # One has to stay.
        for number in lists.in_use.tolist():
            kept = self._live.contains(lists.rows(number))
            if kept.sum() < _WORTH_KEEPING * self._limit and number != longest:
                homeless.append(lists.rows(number)[kept])
                lists.retire(number)
            elif kept.sum() < _WORTH_REPACKING * len(kept):
                lists.repack(number, kept)
        self._renumber()
        if homeless:
            self.add(np.concatenate(homeless))

    def _placed(self, rows: Rows) -> tuple[Rows, Matrix, Matrix, Rows]:
        """Return the list, the vector and the projection of those rows that can be coded."""
        rows, vectors = self._read(rows)
        if not (usable := _in_range(vectors, rows, self._table)).all():
            self.uncoded.append(rows[~usable])
            rows, vectors = rows[usable], vectors[usable]
        projected = self._space.project(vectors)
        return self._assign(vectors, projected), vectors, projected, rows

    def _read(self, rows: Rows) -> tuple[Rows, Matrix]:
        sound, vectors = _sound_vectors(self._space, self._table, rows, self._scale)
        if len(sound) < len(rows):
            self.uncoded.append(np.setdiff1d(rows, sound))
        return sound, vectors

    def _assign(self, vectors: Matrix, projected: Matrix) -> Rows:
        return kernel.assign(self._lists, self._directory, vectors, projected)

    def _append(self, numbers: Rows, vectors: Matrix, projected: Matrix, rows: Rows) -> None:
        lists = self._lists
        coming = np.bincount(numbers, minlength=len(lists.entries))
        short = lists.entries["length"] + coming > lists.entries["capacity"]
        for full in np.flatnonzero(short).tolist():
            lists.repack(full, self._live.contains(lists.rows(full)), coming[full])
        kernel.append(lists, numbers, vectors, projected, rows)

    def split_long_lists(self) -> None:
        """Split, or repack, each list that is past the limit."""
        for _ in range(_SPLITS_A_CHUNK):
            if (longest := too_long(self._lists, self._limit)) is None:
                return
            rows = self._lists.rows(longest)
            kept = self._live.contains(rows)
            if np.count_nonzero(kept) > _WORTH_SPLITTING * self._limit:
                self._split(longest, *self._read(rows[kept]))
                self._rehome_strays()
                self._renumber()
            else:
                self._lists.repack(longest, kept)

    def _split(self, number: int, rows: Rows, vectors: Matrix) -> None:
        """Put two lists in the place of one. Its rows join whichever lists are then nearest."""
        if len(rows) < 2:  # The rest are damaged.
            self._lists.repack(number, np.isin(self._lists.rows(number), rows))
            return
        second, centroids, kinds = _bisect(vectors)
        projected_centroids, projected = map(self._space.project, (centroids, vectors))
        self._lists.retire(number)
        new = self._lists.create(centroids, projected_centroids, kinds, 2 * len(rows) // 3)
        _enter(self._directory, new, centroids, projected_centroids)
        numbers = self._assign(vectors, projected)
        if (numbers == numbers[0]).all() or numbers.max() < new[0]:  # Rounding has undone it.
            numbers = new[second.astype(np.int64)]
        self._append(numbers, vectors, projected, rows)
        self._lists.entries["strays"][new] = 0  # They have just been looked at.

    def _rehome_strays(self) -> None:
        """Under drift, a new region's first rows join far lists. A split may give them a home."""
        lists, strays = self._lists, self._lists.entries["strays"]
        found = {}
        for number in strays.argsort()[-_RECHECKED_LISTS:].tolist():
            if strays[number] >= _LEAST_STRAYS and len(rows := lists.rows(number)):
                errors = lists[number].numbers[2, : len(rows)]
                usual = np.partition(errors, len(rows) // 4)[len(rows) // 4]
                found[number] = rows[errors > STRAY * usual]
                strays[number] //= 2
        if not found:
            return
        rows = np.concatenate(list(found.values()))
        homes = np.repeat(list(found), [len(each) for each in found.values()])
        rows, homes = rows[kept := self._live.contains(rows)], homes[kept]
        try:
            vectors = self._table.gather(
                rows, unit=self._space.metric == "cosine", scale=self._scale
            )
        except DamagedRowError:
            return  # They stay where searches will name them.
        numbers = self._assign(vectors, projected := self._space.project(vectors))
        if (moved := numbers != homes).any():
            for number in set(homes[moved].tolist()):
                lists.repack(number, (lists.rows(number)[:, None] != rows[moved]).all(axis=1))
            self._append(numbers[moved], vectors[moved], projected[moved], rows[moved])

    def _renumber(self) -> None:
        if len(self._lists.in_use) < (1 - _MOST_RETIRED) * len(self._lists.entries):
            self._lists = self._lists.without_retired()
            self._directory = directory_of(self._lists)


def list_limit(count: int) -> float:
    """Return how long a list may be, in an index of `count` rows."""
    return max(LEAST_LIMIT, _LIMIT_A_ROOT * math.sqrt(count))


def too_long(lists: Lists, limit: float) -> int | None:
    """Return the longest list that can be split, if it is past `limit`."""
    lengths = np.where(lists.entries["kind"], 0, lists.entries["length"])
    return longest if lengths[longest := int(lengths.argmax())] > limit else None


def first_list(space: Space, table: RowTable, sample: Rows) -> CodedRows:
    """Return one empty list, at the scale and the centre of the rows `sample`."""
    sizes = np.abs(_sound_vectors(space, table, sample, 1.0)[1]).max(axis=1)
    scale = 1.0
    if space.metric != "cosine" and sizes.any():
        scale = 2.0 ** -math.frexp(np.median(sizes[sizes > 0].astype(np.float64)))[1]
    rows, vectors = _sound_vectors(space, table, sample, scale)
    vectors = vectors[_in_range(vectors, rows, table)]
    centroid = vectors.sum(axis=0, keepdims=True) / np.float32(max(1, len(vectors)))
    lists = Lists.empty(space)
    lists.create(centroid, space.project(centroid), [ListKind.ORDINARY], LEAST_LIMIT)
    return CodedRows(lists, directory_of(lists), scale)


def directory_of(lists: Lists) -> Lists:
    """Return the directory of lists of which none is retired. It goes by distance under dot too."""
    space, numbers = lists.space, lists.in_use
    centroids = np.array([lists[at].centroid for at in numbers])
    projected = np.array([lists[at].projected[: space.dim] for at in numbers])
    centre = centroids.mean(axis=0, keepdims=True, dtype=np.float64).astype(np.float32)
    directory = Lists.empty(replace(space, metric="l2"))
    directory.create(centre, space.project(centre), [ListKind.ORDINARY], len(numbers))
    _enter(directory, numbers, centroids, projected)
    return directory


def _enter(directory: Lists, numbers: Rows, centroids: Matrix, projected: Matrix) -> None:
    if numbers[-1] >= directory[0].capacity:
        directory.repack(0, np.ones(numbers[0], bool), len(numbers))
    kernel.append(directory, np.zeros_like(numbers), centroids, projected, numbers)


def _sound_vectors(space: Space, table: RowTable, rows: Rows, scale: float) -> tuple[Rows, Matrix]:
    while True:
        try:
            return rows, table.gather(rows, unit=space.metric == "cosine", scale=scale)
        except DamagedRowError as error:
            log.error("%s", error)
            rows = np.setdiff1d(rows, error.rows)


def _in_range(vectors: Matrix, rows: Rows, table: RowTable) -> Mask:
    with np.errstate(over="ignore"):
        squares = np.einsum("ij,ij->i", vectors, vectors)
    usable: Mask = squares < LONGEST**2
    if (tiny := squares < LONGEST**-2).any():
        usable[tiny] = ~table.gather(rows[tiny]).any(axis=1)  # A zero is in range at any scale.
    return usable


def _bisect(vectors: Matrix) -> tuple[Mask, Matrix, list[ListKind]]:
    """Part vectors at the median of their principal direction, or a flood of one from the rest.

    Return which lie in the second part, and each part's centroid and kind. It uses einsum, since
    a matrix product would wake the BLAS's threads, which then spin beside the searches.
    """
    residuals = vectors - vectors[0]  # Sums of these keep their digits far from the origin.
    sample = residuals[:: max(1, len(vectors) // _POWER_ROWS)]
    sample = sample - sample.mean(axis=0)
    sample /= np.abs(sample).max() or 1
    direction = sample[np.einsum("ij,ij->i", sample, sample).argmax()]
    for _ in range(_POWER_STEPS):
        direction = np.einsum("i,ij->j", np.einsum("ij,j->i", sample, direction), sample)
        direction /= np.abs(direction).max() or 1
    order = np.einsum("ij,j->i", residuals, direction).argsort()
    middle, eighth = len(order) // 2, max(1, len(order) // 8)
    before, median, after = vectors[
        order.take([middle - eighth, middle, middle + eighth], mode="clip")
    ]
    second, kinds = np.zeros(len(order), bool), [ListKind.ORDINARY] * 2
    if median.tobytes() in (before.tobytes(), after.tobytes()):
        second, kinds[1] = (
            (vectors.view(np.int32) == median.view(np.int32)).all(1),
            ListKind.IDENTICAL,
        )
    else:
        second[order[middle:]] = True
    weights = [(part / max(1, part.sum())).astype(np.float32) for part in (~second, second)]
    centroids = vectors[0] + np.array([np.einsum("i,ij->j", each, residuals) for each in weights])
    if kinds[1] == ListKind.IDENTICAL:
        centroids[1] = median
    return second, centroids, kinds
