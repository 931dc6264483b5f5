"""Files, folders or standard input as a source of chunks."""

import threading
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from jlstream.formats import VectorConstraints
from jlstream.formats.chunks import FileReading
from jlstream.formats.files.batches import read_parts
from jlstream.formats.files.parts import list_parts
from jlstream.kafka.status import SourceStatus
from jlstream.progress import Progress
from jlstream.sources.chunk import SourceChunk, empty_batch
from jlstream.sources.options import FileSourceOptions


@dataclass(frozen=True, kw_only=True)
class ReportedFiles(FileSourceOptions):
    """Files whose source leaves in `readings` an account of each that it opens."""

    readings: list[FileReading] = field(default_factory=list)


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
        paths = ["-"] if options.kind == "stdin" else options.paths
        parts = [part for path in paths for part in list_parts(path)]
        on_reading = options.readings.append if isinstance(options, ReportedFiles) else None
        self._batches = read_parts(
            parts, options, expected, dict(positions), progress, taken, on_reading
        )

    def chunks(self, stop: threading.Event) -> Generator[SourceChunk, None, None]:
        """Yield the chunks of each file in turn. A pipe has no end to be behind."""
        with closing(self._batches):
            for pipe, batch in self._batches:
                yield SourceChunk(batch, SourceStatus("running", caught_up=pipe))
                if stop.is_set():
                    return
        yield SourceChunk(empty_batch(), SourceStatus("running", caught_up=True))

    def committed(self, positions: Mapping[str, Any]) -> None:
        """Files need not know."""

    def close(self) -> None:
        """Each file was closed as it ended."""
