"""Recall at every step of a drifting stream, beside methods trained on the stream's start.

Fashion-MNIST arrives class by class. Each step inserts 1,500 images, overwrites 300 live ids with
other images, and deletes the oldest beyond a window of 18,000. After it, the same 500 test images
of all ten classes are searched, so most queries are unlike what the window holds.
"""

import tempfile
from collections.abc import Iterator

import faiss
import numpy as np

from corpora import Matrix, fashion_images, fashion_labels
from jlstream import Collection
from measuring import Ids, K, met, print_table, recall_of, true_neighbours

INSERTS, OVERWRITES, WINDOW, QUERIES, CANDIDATES = 1500, 300, 18_000, 500, 100
TRAINED = {
    "PCA to 32 dimensions": "PCA32,Flat",
    "FAISS PQ, 28 bytes": "PQ56x4fs",
    "FAISS PQ, 196 bytes (as many as ours)": "PQ392x4fs",
}


def steps() -> Iterator[tuple[Ids, Matrix, Ids]]:
    """Yield the ids to upsert, their vectors, and the ids to delete."""
    images = fashion_images()[fashion_labels().argsort(kind="stable")]
    random, first, stop = np.random.default_rng(0), 0, 0
    for start in range(0, len(images) - INSERTS - OVERWRITES + 1, INSERTS + OVERWRITES):
        again = first + random.permutation(stop - first)[:OVERWRITES]
        ids = np.concatenate([np.arange(stop, stop + INSERTS + OVERWRITES - len(again)), again])
        stop += len(ids) - len(again)
        expired = np.arange(first, max(first, stop - WINDOW))
        first += len(expired)
        yield ids, images[start : start + len(ids)], expired


def rescored(trained: faiss.Index, live: Matrix, queries: Matrix) -> Ids:
    """Search the live vectors through a trained index, and rescore its candidates exactly."""
    index = faiss.IndexRefineFlat(faiss.clone_index(trained))
    index.k_factor = CANDIDATES / K
    index.add(live)
    return index.search(queries, K)[1]


def main() -> None:
    queries = fashion_images("t10k")[:QUERIES]
    start = fashion_images()[fashion_labels() == 0]
    trained = {name: faiss.index_factory(784, recipe) for name, recipe in TRAINED.items()}
    for index in trained.values():
        index.train(start)
    model, recalls = {}, {name: [] for name in ("jlstream", *trained)}
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection.open(folder, input_dim=784, metric="l2", target_recall=0.995) as points,
    ):
        for ids, vectors, expired in steps():
            points.upsert(ids, vectors)
            points.delete(expired)
            found = [[hit.id for hit in hits] for hits in points.search_many(queries)]
            model |= dict(zip(ids.tolist(), vectors, strict=True))
            for id in expired.tolist():
                del model[id]
            names, live = np.array([*model]), np.array([*model.values()])
            truth = true_neighbours([live], queries)
            recalls["jlstream"].append(recall_of(found, names[truth]))
            for name, index in trained.items():
                recalls[name].append(recall_of(rescored(index, live, queries).tolist(), truth))
    ours = recalls["jlstream"]
    print(
        f"\nRecall@10 over {len(ours)} steps. The trained methods rescore {CANDIDATES} candidates."
    )
    print_table(
        ("method", "mean", "worst step"),
        ((name, f"{np.mean(each):.4f}", f"{min(each):.4f}") for name, each in recalls.items()),
    )
    reached = met(np.mean(ours) >= 0.995 and min(ours) >= 0.98)
    print(f"\nA mean of 0.995 with no step under 0.98: {reached}")


if __name__ == "__main__":
    main()
