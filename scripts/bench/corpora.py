"""Build the benchmarks' real data sets and cache them outside the repository.

    python scripts/bench/corpora.py fashion wordnet tokens

Fashion-MNIST (Zalando Research) comes from Debian's `dataset-fashion-mnist`. The text
embeddings are WordNet's glosses (Princeton University; Debian's `wordnet-base`) through
all-MiniLM-L6-v2: a vector for each gloss, and one for each token. They take about ten minutes on
two cores, and 3 GB.
"""

import gzip
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float32]

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "jlstream" / "data"
FASHION = Path("/usr/share/datasets/fashion-mnist")
WORDNET = Path("/usr/share/wordnet")
MODEL = "Xenova/all-MiniLM-L6-v2"
QUERIES = 1000


@dataclass(frozen=True)
class Dataset:
    """Vectors to index, and held-out queries."""

    name: str
    metric: str
    vectors: Matrix
    queries: Matrix


def _idx(name: str, header: int) -> NDArray[np.uint8]:
    path = FASHION / name
    if not path.exists():
        sys.exit(f"{path} is missing: install Debian's dataset-fashion-mnist.")
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)


def fashion_labels(part: str = "train") -> NDArray[np.uint8]:
    """Return the class of each image of `part`, which is "train" or "t10k"."""
    return _idx(f"{part}-labels-idx1-ubyte.gz", 8)


def fashion_images(part: str = "train") -> Matrix:
    """Return the images of `part`, a row of 784 pixels each."""
    return _idx(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 784).astype(np.float32)


def fashion() -> Dataset:
    """Return the 60,000 training images, with test images as queries."""
    return Dataset("fashion", "l2", fashion_images(), fashion_images("t10k")[:QUERIES])


def shifted_fashion(count: int) -> Iterator[Matrix]:
    """Yield `count` rows in blocks: images under all 25 shifts of up to two pixels each way."""
    images = fashion_images()[: count // 25].reshape(-1, 28, 28)
    padded = np.pad(images, ((0, 0), (2, 2), (2, 2)))
    for top in range(5):
        for left in range(5):
            yield padded[:, top : top + 28, left : left + 28].reshape(-1, 784)


def _glosses() -> list[str]:
    if not WORDNET.exists():
        sys.exit(f"{WORDNET} is missing: install Debian's wordnet-base.")
    lines = (
        line
        for part in ("noun", "verb", "adj", "adv")
        for line in (WORDNET / f"data.{part}").read_text("latin-1").splitlines()
    )
    return sorted({line.partition("|")[2].strip() for line in lines if line[0].isdigit()})


def wordnet_texts() -> list[str]:
    """Return the gloss of each vector of `wordnet`, then of each query."""
    glosses = _glosses()
    order = np.argsort(np.random.Philox(0).random_raw(len(glosses)))[: 100_000 + QUERIES]
    return [glosses[row] for row in order]


def _embed() -> None:
    """Cache the vector of every token of every gloss, and their mean for each gloss."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(128)
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    glosses = [encoding.ids for encoding in tokenizer.encode_batch(wordnet_texts())]
    lengths = np.array([len(ids) for ids in glosses])
    starts = lengths.cumsum() - lengths
    means = np.empty((len(glosses), 384), np.float32)
    tokens = np.empty((lengths.sum(), 384), np.float32)
    for length in np.unique(lengths):  # Texts of one length need no padding.
        rows = np.flatnonzero(lengths == length)
        for block in np.array_split(rows, -(-len(rows) // 64)):
            ids = np.array([glosses[row] for row in block], np.int64)
            feed = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
            vectors = model.run(None, feed)[0]
            means[block] = vectors.mean(axis=1)
            tokens[starts[block, None] + np.arange(length)] = vectors
    # The queries are tokens of the held-out glosses.
    stored = starts[-QUERIES]
    tokens[stored : stored + QUERIES] = tokens[starts[-QUERIES:] + lengths[-QUERIES:] // 2]
    CACHE.mkdir(parents=True, exist_ok=True)
    for name, vectors in (("tokens", tokens[: stored + QUERIES]), ("wordnet", means)):
        vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
        np.save(CACHE / "partial.npy", vectors)
        (CACHE / "partial.npy").rename(CACHE / f"{name}.npy")


def _embeddings(name: str) -> Dataset:
    if not (CACHE / f"{name}.npy").exists():
        _embed()
    vectors = np.load(CACHE / f"{name}.npy")
    return Dataset(name, "cosine", vectors[:-QUERIES], vectors[-QUERIES:])


def wordnet() -> Dataset:
    """Return 100,000 gloss embeddings in a fixed random order, with other glosses as queries."""
    return _embeddings("wordnet")


def tokens() -> Dataset:
    """Return the vector of each token of those glosses: 1.8 million, gloss by gloss."""
    return _embeddings("tokens")


DATASETS: dict[str, Callable[[], Dataset]] = {
    "fashion": fashion,
    "wordnet": wordnet,
    "tokens": tokens,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or DATASETS:
        print(name, DATASETS[name]().vectors.shape)
