"""FAISS's part: 4-bit codes of projected vectors, in inverted lists, scanned with SIMD."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Matrix, Rows, Vector

Pause = Callable[[int], None]
"""Called between the steps of a build, with the rows of the next. It may raise, to give up."""

FAISS_VERSION = str(faiss.__version__)

_RANGE = 2.6  # In standard deviations: about the best 16 even steps for a normal law.
_KMEANS_ROUNDS = 6
_BLOCK = 32
# FAISS's scan for one query on the calling thread, with a heap or with a reservoir.
_ONE_THREAD_RESERVOIR = 111

_faiss: Any = faiss  # Its stubs leave out the calls that take raw pointers.


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep FAISS on the calling thread, so that building leaves cores to ingest and search."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def nearest(queries: Matrix, vectors: Matrix, k: int, *, products: bool) -> tuple[Matrix, Rows]:
    """Return the costs and places of each query's k nearest `vectors`, by matrix products."""
    metric = faiss.METRIC_INNER_PRODUCT if products else faiss.METRIC_L2
    scores, places = _faiss.knn(queries, vectors, min(k, len(vectors)), metric)
    return -scores if products else scores, places


class Selector:
    """The places that a scan may return."""

    def __init__(self, mask: Mask) -> None:
        self._bits = np.packbits(mask, bitorder="little")
        self.native = _faiss.IDSelectorBitmap(len(self._bits), _faiss.swig_ptr(self._bits))


class Codes:
    """Vectors known by their places. `add` comes before any search, never beside one."""

    def __init__(self, index: Any) -> None:
        index.implem = _ONE_THREAD_RESERVOIR
        self._index = index
        self.products: bool = index.metric_type == faiss.METRIC_INNER_PRODUCT
        self.list_count: int = index.nlist
        self._quantizer = _faiss.downcast_index(index.quantizer)
        self._centroids = self._quantizer.get_xb()
        self._dim: int = index.d
        self._measure = _faiss.fvec_inner_products_ny if self.products else _faiss.fvec_L2sqr_ny
        self._zeros = np.zeros(self.list_count, np.float32)

    @classmethod
    def trained(cls, sample: Matrix, list_count: int, *, products: bool, pause: Pause) -> "Codes":
        """Return empty codes, with lists and ranges that suit `sample`."""
        dim = sample.shape[1]
        quantizer = faiss.IndexFlatL2(dim)
        quantizer.add(_centroids(sample, list_count, pause))
        metric = faiss.METRIC_INNER_PRODUCT if products else faiss.METRIC_L2
        four_bits = _faiss.ScalarQuantizer.QT_4bit
        index = _faiss.IndexIVFSQFastScan(
            quantizer, dim, list_count, four_bits, metric, _BLOCK, False
        )
        few = sample[:1024]
        spread = few.std(axis=0)
        reach = _RANGE * np.maximum(spread, spread.max() / 8 or 1)
        middle = few.mean(axis=0)
        index.train(np.stack([middle - reach, middle + reach]))
        return cls(index)

    @classmethod
    def from_bytes(cls, saved: NDArray[np.uint8]) -> "Codes":
        """Read what `to_bytes` gave."""
        return cls(_faiss.deserialize_index(saved))

    def to_bytes(self) -> NDArray[np.uint8]:
        """Return the codes in FAISS's own format."""
        return np.asarray(_faiss.serialize_index(self._index))

    @property
    def nbytes(self) -> int:
        """About how much memory the codes, their places and the centroids take."""
        padded = self._index.ntotal + self.list_count * _BLOCK // 2
        return int(padded * (self._dim // 2 + 8) + self.list_count * self._dim * 4)

    def add(self, vectors: Matrix, places: Rows) -> None:
        """Encode projected vectors."""
        self._index.add_with_ids(vectors, places)

    def lists(self, count: int) -> NDArray[np.uint16]:
        """Return the list of each of `count` places; 0 for a place that was never added."""
        lists, stored = np.zeros(count, np.uint16), self._index.invlists
        for number in range(1, self.list_count):
            if size := stored.list_size(number):
                lists[_faiss.rev_swig_ptr(stored.get_ids(number), size)] = number
        return lists

    def ranked_lists(self, query: Vector) -> Rows:
        """Return every list, the most promising for a projected query first."""
        if self.list_count == 1:
            return _ONLY_LIST
        scores = np.empty(self.list_count, np.float32)
        pointer = _faiss.swig_ptr
        self._measure(pointer(scores), pointer(query), self._centroids, self._dim, self.list_count)
        return (-scores if self.products else scores).argsort()

    def scan(self, query: Vector, lists: Rows, count: int, selector: Selector | None) -> Rows:
        """Return the places of about the nearest `count` in `lists`, nearest first."""
        parameters = _faiss.SearchParametersIVF()
        parameters.nprobe = len(lists)
        if selector is not None:
            parameters.sel = selector.native
        scores, places = np.empty(count, np.float32), np.empty(count, np.int64)
        pointer = _faiss.swig_ptr
        self._index.search_preassigned_c(
            *(1, pointer(query), count, pointer(lists), pointer(self._zeros)),
            *(pointer(scores), pointer(places), False, parameters),
        )
        return places if places[-1] >= 0 else places[places >= 0]


_ONLY_LIST = np.zeros(1, np.int64)


def _centroids(sample: Matrix, count: int, pause: Pause) -> Matrix:
    centroids: Matrix = sample[:count]
    for _ in range(_KMEANS_ROUNDS if count > 1 else 0):  # A round a call, to stop soon if asked.
        pause(0)
        kmeans = _faiss.Kmeans(sample.shape[1], count, niter=1, min_points_per_centroid=1)
        kmeans.train(sample, init_centroids=centroids)
        centroids = kmeans.centroids
    return centroids
