"""The demo's vectors, the store that they go into, and the recall that it reaches on them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jlstream.batch import Batch, encode_payload
from jlstream.demo.docstrings import INPUT_DIM, HashingVectorizer, read_docstrings
from jlstream.engine import Engine
from jlstream.errors import JlstreamError
from jlstream.options import IndexOptions, ProjectionOptions, StoreOptions
from jlstream.progress import Progress

_HELD_OUT = 200
_BATCH = 500


class DemoCorpus:
    """Docstrings as `vectors` to store, and others as `queries`. No docstring is in both."""

    def __init__(self, progress: Progress) -> None:
        docstrings = read_docstrings(progress)
        if len(docstrings) < 5 * _HELD_OUT:
            raise JlstreamError(
                "The demo reads Python's own source, which this installation lacks."
            )
        held_out = docstrings[:: len(docstrings) // _HELD_OUT][:_HELD_OUT]
        self._stored = sorted({*docstrings} - {*held_out})
        self.embed = HashingVectorizer([docstring.text for docstring in docstrings])
        self.vectors = self.embed([docstring.text for docstring in self._stored])
        self.queries = self.embed([docstring.text for docstring in held_out])

    def stream_into(self, engine: Engine, progress: Progress) -> None:
        """Write the vectors a batch at a time, and wait for the index."""
        for start in range(0, len(self._stored), _BATCH):
            part = self._stored[start : start + _BATCH]
            payloads = [encode_payload({"text": text}) for _, text in part]
            engine.write(Batch([name for name, _ in part], self.vectors[start:][:_BATCH], payloads))
            progress(start + len(part), len(self._stored))
        engine.settle()

    def recall(self, engine: Engine, k: int) -> float:
        """Compare with a plain matrix product. A hit that ties with the true k-th counts."""
        vectors, queries = self.vectors, self.queries
        lengths = np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(vectors, axis=1))
        bars = np.sort(queries @ vectors.T / lengths, axis=1)[:, -k] - 1e-6
        found = sum(
            hit.score >= bar
            for query, bar in zip(queries, bars, strict=True)
            for hit in engine.search(query, k)
        )
        return float(found / (k * len(queries)))


@contextmanager
def new_store(path: Path | None) -> Iterator[Engine]:
    """Make a store that fits the corpus. Without `path`, it is deleted at the end."""
    with (
        tempfile.TemporaryDirectory(prefix="jlstream-demo-") as scratch,
        Engine.open(
            StoreOptions(path or Path(scratch) / "store"),
            ProjectionOptions(input_dim=INPUT_DIM),
            IndexOptions(metric="cosine"),
        ) as engine,
    ):
        yield engine
