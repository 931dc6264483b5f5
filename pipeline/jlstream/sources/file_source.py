"""Files or standard input as a source of chunks."""

import threading
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from jlstream.formats import VectorConstraints, read_batches
from jlstream.formats.files.positions import COUNTER, position_key, vanished
from jlstream.kafka.status import SourceStatus
from jlstream.progress import Progress
from jlstream.sources.chunk import SourceChunk, count_upserts, empty_batch
from jlstream.sources.options import FileSourceOptions


class FileSource:
    """The records that `positions` has not seen. `progress` is in bytes, over all the files."""

    def __init__(
        self,
        options: FileSourceOptions,
        expected: VectorConstraints,
        positions: Mapping[str, Any],
        *,
        taken: Callable[[range], bool] | None = None,
        progress: Progress | None = None,
    ) -> None:
        self._options = options
        self._expected = expected
        self._positions = dict(positions)
        self._taken = taken
        self._progress = progress
        self._paths = [Path("-")] if options.kind == "stdin" else options.paths
        self._sizes = [path.stat().st_size if path.is_file() else 0 for path in self._paths]
        self._total = sum(self._sizes) if all(self._sizes) else None

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]:
        """Yield the chunks of each file in turn. A pipe has no end to be behind."""
        expected, gone = self._expected, vanished(self._positions)
        starts = [0, *accumulate(self._sizes)]
        for number, path in enumerate(self._paths):
            pipe, name = not path.is_file(), "-" if str(path) == "-" else path
            report = partial(self._report, starts[number])
            # Only those that can matter, or many small files would cost the square of their number.
            keys = COUNTER, position_key(path), *gone.get(self._sizes[number], ())
            known = {key: self._positions[key] for key in keys if key in self._positions}
            for batch in read_batches(name, self._options, expected, known, report, self._taken):
                self._positions |= batch.positions
                if expected.input_dim is None and count_upserts(batch):
                    expected = replace(expected, input_dim=batch.vectors.shape[1])
                yield SourceChunk(batch, SourceStatus("running", caught_up=pipe))
                if stop.is_set():
                    return
        yield SourceChunk(empty_batch(), SourceStatus("running", caught_up=True))

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Files need not know."""

    def close(self) -> None:
        """Each file was closed as it ended."""

    def _report(self, before: int, done: int, total: int | None) -> None:
        if self._progress:
            self._progress(before + done, self._total)
