"""Recall with default settings, for each metric and k, on ordinary and on moved queries.

Moved queries have one fixed vector added, three times as long as a row, as when questions and
passages come from different encoders. Under dot, the rows' lengths are scaled by 0.8 to 1.2.
"""

import tempfile
from collections.abc import Iterator

import numpy as np

from corpora import Dataset, Matrix, fashion, wordnet
from jlstream import Collection
from measuring import fill, met, print_table, recall_of, true_neighbours

KS = 1, 10, 100


def unit(vectors: Matrix) -> Matrix:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def cases() -> Iterator[Dataset]:
    random, text = np.random.default_rng(0), wordnet()
    for data in (fashion(), text):
        yield Dataset(data.name, "l2", data.vectors, data.queries)
        yield Dataset(data.name, "cosine", data.vectors, data.queries)
        lengths = random.uniform(0.8, 1.2, (len(data.vectors), 1)).astype(np.float32)
        yield Dataset(data.name, "dot", data.vectors * lengths, data.queries)
    copies = np.repeat(text.vectors[:2500], 40, axis=0)
    copies += 0.005 * random.standard_normal(copies.shape, np.float32)
    yield Dataset("wordnet, 40 near copies of each", "l2", random.permutation(copies), text.queries)
    values = random.random((31_000, 300), np.float32) * (random.random((31_000, 300)) < 0.03)
    values = values[np.count_nonzero(values, axis=1) > 1]  # Rows of one value would tie.
    yield Dataset("sparse", "cosine", values[1000:], values[:1000])
    pairs = random.standard_normal((31_000, 2), np.float32)
    yield Dataset("rows of 2 values", "l2", pairs[1000:], pairs[:1000])


def measure(data: Dataset) -> tuple[str, ...]:
    vectors, width = data.vectors, data.vectors.shape[1]
    shift = unit(np.random.default_rng(1).standard_normal((1, width), np.float32))
    moved = data.queries + 3 * np.linalg.norm(vectors, axis=1).mean() * shift
    with (
        tempfile.TemporaryDirectory() as folder,
        Collection.open(folder, input_dim=width, metric=data.metric) as points,
    ):
        fill(points, vectors)
        recalls, rows = [], unit(vectors) if data.metric == "cosine" else vectors
        for queries in (data.queries, moved):
            truth = true_neighbours([rows], queries, max(KS), dot=data.metric != "l2")
            for k in KS:
                found = [[hit.id for hit in hits] for hits in points.search_many(queries, k)]
                recalls.append(recall_of(found, truth[:, :k]))
    verdict = met(min(recalls[: len(KS)]) >= 0.99 and min(recalls) >= 0.98)
    return data.name, data.metric, *(f"{recall:.3f}" for recall in recalls), verdict


def main() -> None:
    columns = [f"{kind}k = {k}" for kind in ("", "moved, ") for k in KS]
    print_table(("data", "metric", *columns, "0.99; moved, 0.98"), map(measure, cases()))


if __name__ == "__main__":
    main()
