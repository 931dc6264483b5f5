"""FAISS's part: 4-bit codes of projected vectors, in inverted lists, scanned with SIMD."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Matrix, Rows, Vector
from jlstream.index.memory import return_free_memory

Pause = Callable[[int], None]
"""Called between the steps of a build, with the rows of the next. It may raise, to give up."""

FAISS_VERSION = str(faiss.__version__)

_KMEANS_ROUNDS = 6
_BLOCK = 32
_ONE_THREAD_RESERVOIR = 111  # FAISS's scan for one query, on the calling thread.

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
    scores, places = _faiss.knn(queries, vectors, min(k, len(vectors)), _metric(products))
    return -scores if products else scores, places


def pairwise_distances(vectors: Matrix) -> Matrix:
    """Return the squared distance between every two rows."""
    return np.asarray(_faiss.pairwise_distances(vectors, vectors))


def kmeans(sample: Matrix, count: int, pause: Pause) -> Matrix:
    """Return `count` centroids of a sample in random order."""
    centroids: Matrix = sample[:count]
    for _ in range(_KMEANS_ROUNDS):  # A round a call, to stop soon if asked.
        pause(0)
        trainer = _faiss.Kmeans(sample.shape[1], count, niter=1, min_points_per_centroid=1)
        trainer.train(sample, init_centroids=centroids)
        centroids = trainer.centroids
    return centroids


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
        self._zeros = np.zeros(index.nlist, np.float32)
        self._no_distances = _faiss.swig_ptr(self._zeros)

    @classmethod
    def empty(cls, ranges: Matrix, list_count: int, *, products: bool) -> "Codes":
        """Return codes for values that lie mostly between the two rows of `ranges`."""
        dim, origins = ranges.shape[1], faiss.IndexFlatL2(ranges.shape[1])
        origins.add(np.zeros((list_count, dim), np.float32))
        four_bits, metric = _faiss.ScalarQuantizer.QT_4bit, _metric(products)
        index = _faiss.IndexIVFSQFastScan(
            origins, dim, list_count, four_bits, metric, _BLOCK, False
        )
        index.train(ranges)
        # A fast-scan index cannot be told a vector's list. So its quantizer has one centroid,
        # whose label `add` sets.
        origins.reset()
        index.quantizer = labelled = _faiss.IndexIDMap(origins)
        index.referenced_objects.append(labelled)
        labelled.add_with_ids(np.zeros((1, dim), np.float32), np.zeros(1, np.int64))
        return cls(index)

    @classmethod
    def from_bytes(cls, saved: NDArray[np.uint8]) -> "Codes":
        """Read what `to_bytes` gave."""
        return cls(_faiss.deserialize_index(saved))

    def to_bytes(self) -> NDArray[np.uint8]:
        """Return the codes in FAISS's own format."""
        return np.asarray(_faiss.serialize_index(self._index))

    def compacted(self) -> "Codes":
        """Return a copy in fresh memory, and let go of this one.

        FAISS rounds each list's room up to a power of two, which is free only in untouched pages.
        """
        saved = self.to_bytes()
        del self._index
        return_free_memory()
        return Codes.from_bytes(saved)

    def __len__(self) -> int:
        return int(self._index.ntotal)

    @property
    def nbytes(self) -> int:
        """About how much memory the codes and their places take."""
        return int((len(self) + self._index.nlist * _BLOCK // 2) * (self._index.d // 2 + 8))

    def add(self, vectors: Matrix, places: Rows, list_number: int) -> None:
        """Encode projected vectors into one list."""
        labels = _faiss.downcast_index(self._index.quantizer).id_map
        _faiss.copy_array_to_vector(np.array([list_number], np.int64), labels)
        self._index.add_with_ids(vectors, places)

    def scan(self, query: Vector, lists: Rows, count: int, selector: Selector | None) -> Rows:
        """Return the places of about the nearest `count` codes in `lists`, nearest first."""
        if selector is None:
            parameters = _probing(len(lists))
        else:
            parameters = _faiss.SearchParametersIVF(nprobe=len(lists), sel=selector.native)
        scores, places = np.empty(count, np.float32), np.empty(count, np.int64)
        pointer = _faiss.swig_ptr
        self._index.search_preassigned_c(
            *(1, pointer(query), count, pointer(lists), self._no_distances),
            *(pointer(scores), pointer(places), False, parameters),
        )
        return places if places[-1] >= 0 else places[places >= 0]


@lru_cache(maxsize=512)
def _probing(lists: int) -> Any:
    return _faiss.SearchParametersIVF(nprobe=lists)


def _metric(products: bool) -> int:
    return faiss.METRIC_INNER_PRODUCT if products else faiss.METRIC_L2
