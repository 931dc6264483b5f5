"""Records set aside on disk, for formats that must know their count and types beforehand."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import orjson

from jlstream.batch import Batch
from jlstream.formats.files.readers.npy import fill


class BatchSpool:
    """Takes every batch at once, and gives them back as often as asked, one pass at a time."""

    def __init__(self, batches: Iterable[Batch], file: IO[bytes]) -> None:
        self.count = self.width = 0
        self.has_payloads = False
        self._file = file
        self._sizes: list[int] = []
        self._longest_id = 1
        self._id_types: list[np.dtype[Any]] = [np.dtype(np.int64), np.dtype(np.uint64)]
        for batch in batches:
            self.width = batch.vectors.shape[1]
            if len(batch):
                self._add(batch)

    @property
    def id_type(self) -> np.dtype[Any]:
        """An integer type that holds every id, or else a type of text."""
        return self._id_types[0] if self._id_types else np.dtype(f"<U{self._longest_id}")

    def __iter__(self) -> Iterator[Batch]:
        self._file.seek(0)
        for size in self._sizes:
            ids, texts = orjson.loads(self._file.readline())
            vectors = np.empty((size, self.width), np.float32)
            fill(self._file, vectors)
            yield Batch(ids, vectors, [text and text.encode() for text in texts])

    def _add(self, batch: Batch) -> None:
        self.count += len(batch)
        self.has_payloads |= batch.payloads is not None
        self._sizes.append(len(batch))
        self._longest_id = max(self._longest_id, *(len(str(name)) for name in batch.ids))
        numbers = [name for name in batch.ids if isinstance(name, int)]
        self._id_types = [
            kind
            for kind in self._id_types
            if len(numbers) == len(batch)
            and np.iinfo(kind).min <= min(numbers) <= max(numbers) <= np.iinfo(kind).max
        ]
        texts = [text and text.decode() for text in batch.payloads or [None] * len(batch)]
        self._file.write(orjson.dumps([list(batch.ids), texts]) + b"\n")
        self._file.write(np.ascontiguousarray(batch.vectors).data)
