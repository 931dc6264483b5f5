"""jlstream and its peers behind one shape. Each takes the same batches, and may use every core."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import faiss
import hnswlib
import lancedb
import numpy as np
import pyarrow as pa
import qdrant_edge as qdrant
import turbovec

from corpora import Dataset, Matrix
from jlstream import Collection
from measuring import BATCH, K, Search

LADDER = sorted({round(10 * 1.12**step) for step in range(48)})


class System:
    """`ingest` is timed. `searcher` takes one of `efforts`, which ascend in recall."""

    name: str
    durability = "memory only"
    effort_name = "ef"
    efforts: Sequence[float] = LADDER
    default: float | None = None
    """The effort to be judged at, for a system that is not tuned."""

    def __init__(self, data: Dataset, folder: Path) -> None:
        self.data, self.folder = data, folder
        self.width = data.vectors.shape[1]

    def batches(self, vectors: Matrix | None = None) -> Iterator[tuple[np.ndarray, Matrix]]:
        vectors = self.data.vectors if vectors is None else vectors
        for start in range(0, len(vectors), BATCH):
            batch = vectors[start : start + BATCH]
            yield np.arange(start, start + len(batch)), batch

    def prepare(self) -> None:
        """Do what is not timed."""

    def ingest(self) -> None:
        raise NotImplementedError

    def settle(self) -> None:
        """Finish background work, after the vectors have become searchable."""

    def searcher(self, effort: float) -> Search:
        raise NotImplementedError

    def close(self) -> None:
        """Free the system's threads and files."""


class Jlstream(System):
    name = "jlstream"
    durability = "synced every batch"
    effort_name = "target_recall"
    efforts = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
    default: float | None = 0.99

    def prepare(self) -> None:
        self.target = 0.99
        self.points = Collection.open(self.folder, input_dim=self.width, metric=self.data.metric)

    def ingest(self) -> None:
        for ids, batch in self.batches():
            self.points.upsert(ids, batch)

    def settle(self) -> None:
        self.points.settle()

    def searcher(self, effort: float) -> Search:
        if effort != self.target:
            self.close()
            self.target, self.points = effort, Collection.open(self.folder, target_recall=effort)
            self.settle()
        return lambda query: [hit.id for hit in self.points.search(query, K)]

    def close(self) -> None:
        self.points.close()


class TunedJlstream(Jlstream):
    """Tuned on the queries, as the peers are. The default keeps a margin, and so recalls more."""

    name = "jlstream, tuned"
    efforts = (0.96, 0.97, 0.975, 0.98, 0.984, 0.987, 0.99)
    default = None


class Hnswlib(System):
    name = "hnswlib, M 16, ef_construction 200"
    construction = 200

    def prepare(self) -> None:
        self.index = hnswlib.Index("l2" if self.data.metric == "l2" else "ip", self.width)
        self.index.init_index(len(self.data.vectors), M=16, ef_construction=self.construction)

    def ingest(self) -> None:
        for ids, batch in self.batches():
            self.index.add_items(batch, ids)

    def searcher(self, effort: float) -> Search:
        self.index.set_ef(effort)
        return lambda query: self.index.knn_query(query, K, num_threads=1)[0][0].tolist()


class QuickHnswlib(Hnswlib):
    name = "hnswlib, M 16, ef_construction 100"
    construction = 100


class QdrantEdge(System):
    name = "Qdrant Edge, HNSW"
    durability = "logged; flushed once, at the end"
    quantization: object = None

    def prepare(self) -> None:
        distance = qdrant.Distance.Euclid if self.data.metric == "l2" else qdrant.Distance.Cosine
        config = qdrant.EdgeConfig(
            vectors=qdrant.EdgeVectorParams(self.width, distance),
            quantization_config=self.quantization,
            optimizers=qdrant.EdgeOptimizersConfig(default_segment_number=1),
        )
        self.shard = qdrant.EdgeShard.create(str(self.folder), config)

    def ingest(self) -> None:
        for ids, batch in self.batches():
            points = list(map(qdrant.Point, ids.tolist(), batch.tolist()))
            self.shard.update(qdrant.UpdateOperation.upsert_points(points))
        self.shard.optimize()
        self.shard.flush()
        assert self.shard.info().indexed_vectors_count == len(self.data.vectors)

    def searcher(self, effort: float) -> Search:
        rescoring = qdrant.QuantizationSearchParams(rescore=True, oversampling=2.0)
        params = qdrant.SearchParams(effort, quantization=self.quantization and rescoring)

        def search(query: Matrix) -> list[int]:
            request = qdrant.SearchRequest(qdrant.Query.Nearest(query.tolist()), K, params=params)
            return [point.id for point in self.shard.search(request)]

        return search

    def close(self) -> None:
        self.shard.close()


class QuantizedQdrantEdge(QdrantEdge):
    name = "Qdrant Edge, HNSW on int8"
    quantization = qdrant.ScalarQuantizationConfig(qdrant.ScalarType.Int8, always_ram=True)


class Turbovec(System):
    """It ranks by inner product alone, so for l2 the vectors get their norm as extra values.

    That step is not timed, and the originals that rescore its candidates are not copied.
    """

    name = "turbovec, 2-bit, rescored"
    effort_name = "candidates"
    bits = 2

    def prepare(self) -> None:
        self.vectors, self.centre, self.extra = self.data.vectors, 0, np.empty(0, np.float32)
        if self.data.metric == "l2":
            self.centre = self.vectors.mean(axis=0)
            centred = self.vectors - self.centre
            halves = np.square(centred).sum(axis=1, keepdims=True) / 2
            self.extra = np.full(8, np.sqrt(halves.std() / 8), np.float32)
            self.vectors = np.hstack([centred, (halves.mean() - halves) / (8 * self.extra)])
        self.index = turbovec.IdMapIndex(dim=self.vectors.shape[1], bit_width=self.bits)

    def ingest(self) -> None:
        for ids, batch in self.batches(self.vectors):
            self.index.add_with_ids(batch, ids.astype(np.uint64))
        self.index.prepare()

    def searcher(self, effort: float) -> Search:
        def search(query: Matrix) -> list[int]:
            aimed = np.concatenate([query - self.centre, self.extra]) if len(self.extra) else query
            ids = self.index.search(aimed[None], k=effort)[1][0]
            return ids[(self.vectors[ids] @ aimed).argsort()[-K:]].tolist()

        return search


class FineTurbovec(Turbovec):
    name = "turbovec, 4-bit, rescored"
    bits = 4


class Lance(System):
    name = "LanceDB, IVF_SQ, refined"
    durability = "a commit every batch"
    effort_name = "nprobes"
    efforts = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128)

    def prepare(self) -> None:
        self.schema = pa.schema({"id": pa.int64(), "vector": pa.list_(pa.float32(), self.width)})
        self.table = lancedb.connect(self.folder).create_table("points", schema=self.schema)

    def ingest(self) -> None:
        for ids, batch in self.batches():
            vectors = pa.FixedSizeListArray.from_arrays(batch.ravel(), self.width)
            merge = self.table.merge_insert("id").when_matched_update_all()
            merge.when_not_matched_insert_all().execute(pa.table([ids, vectors], self.schema.names))
        self.table.optimize()
        self.table.create_index("l2", num_partitions=128, index_type="IVF_SQ")

    def searcher(self, effort: float) -> Search:
        def search(query: Matrix) -> list[int]:
            asked = self.table.search(query).limit(K).nprobes(effort).refine_factor(2)
            return asked.select(["id", "_distance"]).to_arrow()["id"].to_pylist()

        return search


class FaissFlat(System):
    name = "FAISS IndexFlatL2"
    effort_name = "exact"
    efforts = (0,)

    def ingest(self) -> None:
        self.index = faiss.IndexFlatL2(self.width)
        for _, batch in self.batches():
            self.index.add(batch)

    def searcher(self, effort: float) -> Search:
        return lambda query: self.index.search(query[None], K)[1][0].tolist()


class FaissTrained(System):
    name = "FAISS IVF512, PQ fast scan, refined"
    effort_name = "nprobe"
    efforts = (2, 4, 6, 8, *(probes for probes in LADDER if probes <= 512))

    def ingest(self) -> None:
        self.index = faiss.index_factory(self.width, f"IVF512,PQ{self.width // 2}x4fs,RFlat")
        self.index.train(self.data.vectors[:20_000])
        for _, batch in self.batches():
            self.index.add(batch)
        self.index.k_factor = 6

    def searcher(self, effort: float) -> Search:
        lists = faiss.downcast_index(self.index.base_index)
        lists.nprobe, lists.implem = effort, 111  # Its quickest scan for one query.
        return lambda query: self.index.search(query[None], K)[1][0].tolist()


SYSTEMS = (
    *(Jlstream, TunedJlstream, QdrantEdge, QuantizedQdrantEdge, Hnswlib, QuickHnswlib),
    *(Turbovec, FineTurbovec, Lance, FaissTrained, FaissFlat),
)


def timed_ingest(system: System) -> tuple[float, float]:
    """Return the seconds until every vector is searchable, and until the system has settled."""
    system.prepare()
    started = time.perf_counter()
    system.ingest()
    searchable = time.perf_counter() - started
    system.settle()
    return searchable, time.perf_counter() - started
