"""An index made of FAISS's own classes, which any FAISS program can read and search."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import faiss
import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.errors import InputError
from jlstream.projection import Projection, project_unchecked
from jlstream.store.rows import rescaled
from jlstream.store.settings import StoreSettings

MAX_MAP_VALUES = 1 << 28  # FAISS holds a map as a dense matrix. These take 1 GiB.

_LEAST_TRAINING_ROWS = 1 << 16  # As many as FAISS's k-means uses for the 256 codes of a PQ byte.
_TRAINING_ROWS_A_LIST = 64  # FAISS asks for 39 to 256.
_QUERIES, _K = 200, 10  # They tell a recall of 0.9 to about 0.01.

Sampler = Callable[[int], Iterable[Matrix]]
"""Yields up to so many of the stored vectors, in blocks."""


class StockIndex:
    """It takes vectors as they are stored, and is written so as to take unprojected queries.

    Without a `factory` string it is an exact index of the stored vectors. With one, it is the map
    followed by that index. All of it is in memory.
    """

    def __init__(
        self, settings: StoreSettings, projection: Projection, factory: str | None, sample: Sampler
    ) -> None:
        self._settings, self._factory = settings, factory
        self._map = projection if factory or not settings.keep_originals else None
        if self._map and (values := settings.dim * settings.input_dim) > MAX_MAP_VALUES:
            raise InputError(
                f"The map has {values} values, above the limit of {MAX_MAP_VALUES} for a FAISS "
                "index. Export the vectors in another format."
            )
        self._metric = faiss.METRIC_L2 if settings.metric == "l2" else faiss.METRIC_INNER_PRODUCT
        dim = self._dim = settings.dim if self._map else settings.input_dim
        with self._explained():
            self._index: Any = faiss.index_factory(dim, factory or "Flat", self._metric)
            self._lists: Any = faiss.try_extract_index_ivf(self._index)
            if not self._index.is_trained:
                wanted = _TRAINING_ROWS_A_LIST * self._lists.nlist if self._lists else 0
                blocks = map(self._indexed, sample(max(wanted, _LEAST_TRAINING_ROWS)))
                self._index.train(np.concatenate([np.empty((0, dim), np.float32), *blocks]))
        try:
            self._index.add_with_ids(np.empty((0, dim), np.float32), np.empty(0, np.int64))
        except RuntimeError:  # Only some kinds keep labels themselves.
            self._index = faiss.IndexIDMap(self._index)
        none = np.empty((0, settings.width), np.float32)
        queries = np.concatenate([none, *sample(_QUERIES if factory else 0)])
        self._queries = self._unit(queries[queries.any(axis=1)])  # For zeros, all products tie.
        self._nearest = faiss.ResultHeap(len(self._queries), _K + 1, settings.metric != "l2")

    def add(self, vectors: Matrix, labels: Rows) -> None:
        """Add stored vectors."""
        with self._explained():
            self._index.add_with_ids(self._indexed(vectors), labels)
        if len(self._queries):
            k = min(_K + 1, len(labels))
            scores, places = faiss.knn(self._queries, self._unit(vectors), k, self._metric)
            self._nearest.add_result(scores, labels[places])

    def tune(self) -> int | None:
        """Probe enough lists to find `target_recall` of what all would, and return how many."""
        if not self._lists or not len(self._queries):
            return None
        self._lists.nprobe = self._lists.nlist
        best = self._search()
        self._lists.nprobe = 1
        while _recall(self._search(), best) < self._settings.target_recall:
            if self._lists.nprobe == self._lists.nlist:
                break
            self._lists.nprobe = min(2 * self._lists.nprobe, self._lists.nlist)
        return int(self._lists.nprobe)

    def recall(self) -> float | None:
        """Return recall@10 for a sample of the stored vectors, unless the index is exact."""
        if not len(self._queries) or self._index.ntotal < 2:
            return None
        self._nearest.finalize()
        return _recall(self._search(), self._nearest.I)

    def write(self, file: IO[bytes]) -> None:
        """Write the index, behind the steps that a query needs."""
        steps: list[Any] = []
        if self._map:
            matrix = self._map.adjoint(np.eye(self._map.dim, dtype=np.float32))
            steps.append(faiss.LinearTransform(self._map.input_dim, self._map.dim, False))
            faiss.copy_array_to_vector(matrix.ravel(), steps[0].A)
            steps[0].is_trained = True
        if self._settings.metric == "cosine":
            steps.append(faiss.NormalizationTransform(self._dim))
        index = faiss.IndexPreTransform(self._index) if steps else self._index
        for step in reversed(steps):
            index.prepend_transform(step)
        with self._explained():
            # FAISS's stubs lack this class.
            faiss.write_index(index, vars(faiss)["PyCallbackIOWriter"](file.write))

    def _search(self) -> Rows:
        with self._explained():
            labels: Rows = self._index.search(self._indexed(self._queries), _K + 1)[1]
        return labels

    def _indexed(self, vectors: Matrix) -> Matrix:
        if self._map and self._settings.keep_originals:
            vectors = project_unchecked(self._map, self._unit(vectors))
        return self._unit(vectors)

    def _unit(self, vectors: Matrix) -> Matrix:
        cosine = self._settings.metric == "cosine"
        return rescaled(vectors, unit=True, scale=1) if cosine else vectors

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = re.sub(
                r"(?s)^Error in .*? at \S+:\d+: (Error: '.*?' failed: )?", "", str(error)
            )
            what = f"{self._factory or 'Flat'!r} in {self._dim} dimensions"
            raise InputError(f"FAISS cannot make {what}: {cause.strip()}") from None


def _recall(found: Rows, truth: Rows) -> float:
    """The first of the truth is the query's own point, which does not count. -1 is no hit."""
    wanted = truth[:, 1:]
    hits = (wanted[:, :, None] == found[:, None, :]).any(axis=2)[wanted != -1]
    return float(hits.mean()) if len(hits) else 1.0
