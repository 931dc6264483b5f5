"""The `source:` section of a config for files, and the `dead_letters:` section."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jlstream.errors import InputError, OptionError
from jlstream.formats import FileOptions
from jlstream.kafka.options import KafkaOptions, check_topic
from jlstream.options import check_choice, check_positive


@dataclass(frozen=True, kw_only=True)
class FileSourceOptions(FileOptions):
    """Files read one after another, or standard input."""

    kind: Literal["file", "stdin"] = "file"
    paths: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("source.kind", self.kind, ("file", "stdin"))
        if self.kind == "file" and not self.paths:
            raise OptionError("source.paths", "is missing. List the files to read.")
        if self.kind == "stdin" and self.paths:
            raise OptionError("source.paths", "has no effect on stdin. Use `kind: file`.")


SourceOptions = KafkaOptions | FileSourceOptions


@dataclass(frozen=True, kw_only=True)
class DeadLetterOptions:
    """Where rejected records go, and how many in a row stop the pipeline."""

    path: Path | None = None
    topic: str | None = None
    stop_after: int = 1000

    def __post_init__(self) -> None:
        check_positive("dead_letters.stop_after", self.stop_after)
        if self.topic is None:
            return
        check_topic("dead_letters.topic", self.topic)
        if self.path is not None:
            raise OptionError("dead_letters.topic", "is set beside dead_letters.path. Keep one.")

    def check_source(self, source: SourceOptions) -> None:
        """Refuse a topic that cannot take this source's rejected records."""
        if self.topic is None:
            return
        if not isinstance(source, KafkaOptions):
            raise OptionError("dead_letters.topic", "needs a Kafka source. Use dead_letters.path.")
        if source.follows(self.topic):
            raise OptionError("dead_letters.topic", "is the source's topic. Use another.")


def require_files(paths: Iterable[Path]) -> None:
    """Refuse a mistyped name before the files ahead of it are stored."""
    for path in paths:
        if str(path) != "-" and not path.exists():
            raise InputError(f"{path}: there is no such file")
