"""Recall at every step of a drifting stream, beside methods trained on the stream's start.

Fashion-MNIST arrives class by class. Each step inserts 1,500 images, overwrites 300 live ids with
other images, and deletes the oldest beyond a window of 18,000. After it, the same 500 test images
of all ten classes are searched, so most queries are unlike what the window holds. PCA to 32
dimensions, and FAISS's product quantiser with as many bytes as jlstream's codes, are trained on the
first class and rescore 100 candidates.

WordNet then arrives sorted along its first principal component, through a window of 6,000.
"""

import tempfile
from collections.abc import Iterator

import faiss
import numpy as np

from corpora import Matrix, fashion_images, fashion_labels, wordnet
from jlstream import Collection
from measuring import Ids, K, fill, met, print_table, recall_of, true_neighbours

INSERTS, OVERWRITES, WINDOW, QUERIES, CANDIDATES = 1500, 300, 18_000, 500, 100
TEXT_WINDOW, TEXT_STEP = 6000, 2000
TRAINED = {
    "PCA to 32 dimensions": "PCA32,Flat",
    "FAISS PQ, 49 bytes (as many as ours)": "PQ98x4fs",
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


def sorted_text() -> list[float]:
    """Return the recall at each step, for queries from the stretch that the window holds."""
    data = wordnet()
    axis = np.linalg.svd(data.vectors[:5000] - data.vectors.mean(axis=0), False)[2][0]
    vectors, recalls = data.vectors[(data.vectors @ axis).argsort()], []
    stored, held_out = np.delete(vectors, np.s_[::10], axis=0), vectors[::10]
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection.open(folder, input_dim=384, max_points=TEXT_WINDOW) as points,
    ):
        for stop in range(TEXT_STEP, len(stored) + 1, TEXT_STEP):
            fill(points, stored[stop - TEXT_STEP : stop], stop - TEXT_STEP)
            start, queries = max(0, stop - TEXT_WINDOW), held_out[: stop // 9][-QUERIES:]
            found = [[hit.id for hit in hits] for hits in points.search_many(queries)]
            recalls.append(recall_of(found, start + true_neighbours([stored[start:stop]], queries)))
    return recalls


def main() -> None:
    queries = fashion_images("t10k")[:QUERIES]
    start = fashion_images()[fashion_labels() == 0]
    trained = {name: faiss.index_factory(784, recipe) for name, recipe in TRAINED.items()}
    for index in trained.values():
        index.train(start)
    model, recalls = {}, {name: [] for name in ("jlstream", *trained)}
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection.open(folder, input_dim=784, metric="l2") as points,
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
    text = recalls["jlstream, on sorted WordNet"] = sorted_text()
    print_table(
        ("method", "mean", "worst step"),
        ((name, f"{np.mean(each):.4f}", f"{min(each):.4f}") for name, each in recalls.items()),
    )
    reached = met(all(np.mean(each) >= 0.99 and min(each) >= 0.98 for each in (ours, text)))
    print(f"\nA mean of 0.99 with no step under 0.98: {reached}")


if __name__ == "__main__":
    main()
