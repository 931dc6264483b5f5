"""jlstream and its peers behind one shape. Each takes the same batches, and may use every core."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import hnswlib
import numpy as np
import rabitqlib
import turbovec

from corpora import Dataset, Matrix
from jlstream import Collection
from measuring import BATCH, Ids, K, Search

LADDER = sorted({round(2 * 1.05**step) for step in range(130)})


class System:
    """`ingest` is timed. `searcher` takes one of `efforts`, which ascend in recall."""

    name: str
    durability = "memory only"
    effort_name = "ef"
    efforts: Sequence[float] = [effort for effort in LADDER if effort >= K]
    default: float | None = None
    """The effort to be judged at, for a system that is not tuned."""

    def __init__(self, data: Dataset, folder: Path) -> None:
        self.data, self.folder = data, folder
        self.next_label, self.width = data.vectors.shape
        self.labels = np.arange(self.next_label)
        """What searches return for each id."""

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
        """Finish background work. It is timed with the ingest."""

    def searcher(self, effort: float) -> Search:
        raise NotImplementedError

    def reserve(self, rows: int) -> None:
        """Make room, untimed, for so many overwrites."""

    def overwrite(self, ids: Ids) -> None:
        """Write points again, with the vectors that they have."""
        raise NotImplementedError

    def relabel(self, ids: Ids) -> tuple[Ids, Ids]:
        """Return the labels that points had, and new ones, which count on."""
        old, new = self.labels[ids], np.arange(self.next_label, self.next_label + len(ids))
        self.labels[ids], self.next_label = new, self.next_label + len(ids)
        return old, new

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

    def overwrite(self, ids: Ids) -> None:
        self.points.upsert(ids, self.data.vectors[ids])

    def close(self) -> None:
        self.points.close()


class RabitqIvf(System):
    """It is trained on all the vectors first, and rescores from its own float32 copy.

    It never frees a removed row.
    """

    name = "rabitqlib IvfIndex, 256 lists"
    effort_name = "nprobe"
    efforts = LADDER
    lists = 256

    def ingest(self) -> None:
        metric = "l2" if self.data.metric == "l2" else "ip"
        self.index = rabitqlib.IvfIndex(self.width, self.lists, nbits=32, metric=metric, seed=0)
        self.index.train(self.data.vectors)
        self.index.add(self.data.vectors)

    def searcher(self, effort: float) -> Search:
        return lambda query: self.index.search(query[None], K, effort)[0][0].tolist()

    def reserve(self, rows: int) -> None:
        most = 3 * (self.next_label + rows) // self.lists  # Few lists are thrice the mean.
        for number in range(self.lists):
            self.index.reserve_cluster(number, most)

    def overwrite(self, ids: Ids) -> None:
        self.index.remove(self.relabel(ids)[0])
        self.index.add(self.data.vectors[ids])


class FineRabitqIvf(RabitqIvf):
    name = "rabitqlib IvfIndex, 1,024 lists"
    lists = 1024


class Symqg(System):
    name = "rabitqlib SymqgIndex"
    durability = "memory only; takes no further rows"

    def ingest(self) -> None:
        metric = "l2" if self.data.metric == "l2" else "ip"
        self.index = rabitqlib.SymqgIndex(self.width, nbits=32, max_degree=32, metric=metric)
        self.index.add(self.data.vectors)

    def searcher(self, effort: float) -> Search:
        return lambda query: self.index.search(query[None], K, effort)[0][0].tolist()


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

    def reserve(self, rows: int) -> None:
        self.index.resize_index(self.next_label + rows)

    def overwrite(self, ids: Ids) -> None:
        """The old row is never freed: using its place again would mend its neighbours' links."""
        old, new = self.relabel(ids)
        self.index.add_items(self.data.vectors[ids], new)
        for label in old.tolist():
            self.index.mark_deleted(label)


class QuickHnswlib(Hnswlib):
    name = "hnswlib, M 16, ef_construction 100"
    construction = 100


class Turbovec(System):
    """It ranks by inner product alone, so for l2 the vectors get their norm as extra values.

    That step is not timed, and the originals that rescore its candidates are not copied.
    """

    name = "turbovec, 2-bit, rescored"
    effort_name = "candidates"
    efforts = System.efforts[::3]

    def prepare(self) -> None:
        self.vectors, self.centre, self.extra = self.data.vectors, 0, np.empty(0, np.float32)
        if self.data.metric == "l2":
            self.centre = self.vectors.mean(axis=0)
            centred = self.vectors - self.centre
            halves = np.square(centred).sum(axis=1, keepdims=True) / 2
            self.extra = np.full(8, np.sqrt(halves.std() / 8), np.float32)
            self.vectors = np.hstack([centred, (halves.mean() - halves) / (8 * self.extra)])
        self.index = turbovec.IdMapIndex(dim=self.vectors.shape[1], bit_width=2)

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

    def overwrite(self, ids: Ids) -> None:
        for id_ in ids.tolist():
            self.index.remove(id_)
        self.index.add_with_ids(self.vectors[ids], ids.astype(np.uint64))


SYSTEMS = Jlstream, RabitqIvf, FineRabitqIvf, Symqg, Hnswlib, QuickHnswlib, Turbovec


def timed_ingest(system: System) -> float:
    """Return the seconds until the system has settled."""
    system.prepare()
    started = time.perf_counter()
    system.ingest()
    system.settle()
    return time.perf_counter() - started
