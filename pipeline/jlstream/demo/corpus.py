"""The demo's vectors: docstrings, and as many blends of them as a stream needs."""

from collections.abc import Iterator

import numpy as np

from jlstream.arrays import Matrix, Rows
from jlstream.batch import Batch, encode_payload
from jlstream.demo.docstrings import HashingVectorizer, read_docstrings
from jlstream.errors import JlstreamError
from jlstream.index.filters import parse_filter
from jlstream.progress import Progress

QUESTIONS = ("remove a directory tree", "wait for a thread to terminate")
ONLY_DOCSTRINGS = parse_filter({"must": [{"key": "kind", "match": {"value": "docstring"}}]})

_FEWEST_DOCSTRINGS = 1000  # A whole library has about 6,000.
_BLENDED, _REACH = 4, 20  # A blend is like a passage: a few sentences from one part of a module.
_BATCH = 2000


class DemoCorpus:
    """Docstrings in the order of their modules, so that a stream of them drifts in its subject."""

    def __init__(self, progress: Progress) -> None:
        self.docstrings = read_docstrings(progress)
        if len(self.docstrings) < _FEWEST_DOCSTRINGS:
            raise JlstreamError(
                "The demo reads Python's own source, which this installation lacks."
            )
        texts = [docstring.text for docstring in self.docstrings]
        self.embed = HashingVectorizer(texts)
        self._vectors = self.embed(texts)
        self._blend_payloads = [
            encode_payload({"kind": "blend", "module": each.module}) for each in self.docstrings
        ]
        self._random = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self.docstrings)

    def originals(self, part: range) -> Batch:
        """Return the docstrings at the places in `part`, with their names as ids."""
        chosen = self.docstrings[part.start : part.stop]
        payloads = [encode_payload({"text": text, "kind": "docstring"}) for _, text in chosen]
        return Batch([name for name, _ in chosen], self._vectors[part.start : part.stop], payloads)

    def blends(self, part: range, ids: range) -> Iterator[Batch]:
        """Yield a new blend for each id, moving through `part` from its start to its end."""
        centres = np.linspace(part.start, part.stop, len(ids), endpoint=False).astype(np.int64)
        for start in range(0, len(ids), _BATCH):
            some = centres[start : start + _BATCH]
            payloads = [self._blend_payloads[centre] for centre in some.tolist()]
            yield Batch(ids[start : start + _BATCH], self._blend(some), payloads)

    def queries(self, part: range, count: int) -> Matrix:
        """Return blends that are never stored: in turn from `part`, and from all up to its end."""
        starts = np.resize([part.start, 0], count)
        return self._blend(self._random.integers(starts, part.stop))

    def _blend(self, centres: Rows) -> Matrix:
        blends = np.zeros((len(centres), self._vectors.shape[1]), np.float32)
        for _ in range(_BLENDED):
            places = centres + self._random.integers(-_REACH, _REACH + 1, len(centres))
            weights = self._random.uniform(0.5, 1, (len(centres), 1)).astype(np.float32)
            blends += weights * self._vectors[places % len(self)]
        return blends
