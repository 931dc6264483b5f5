"""Where the reading of a file stands, as a store keeps it."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from jlstream.formats.options import FileOptions

COUNTER = "numbering"
"""The key of the next number for a row without an id. All files share it."""

_PREFIX = "file:"


@dataclass
class FilePosition:
    """What was read of a file. These names are part of the store's format."""

    items: int = 0
    """Lines or rows, rejected ones included."""
    checksum: int = 0
    """CRC-32C of those items, by which a file that grew is told from one that changed."""
    rows: int = 0
    """Records that they gave."""
    numbers: list[list[int]] = field(default_factory=list)
    """The first id and the length of each run of numbers given to rows without an id."""
    options: dict[str, Any] = field(default_factory=dict)
    size: int = 0
    finished: str | None = None
    """The file's stamp, if it was read to its end."""

    def as_json(self) -> dict[str, Any]:
        """Return a copy for `Batch.positions`."""
        return asdict(self)


def position_key(path: Path | str) -> str:
    """Return a file's key, which is the same by whatever link or relative path it is reached."""
    return _PREFIX + os.fsencode(Path(path).resolve()).decode(errors="backslashreplace")


def stamp(status: os.stat_result) -> str:
    """Return text that changes whenever the file is written."""
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def stated_options(options: FileOptions) -> dict[str, Any]:
    """Return the settings that are not defaults, as JSON values."""
    values = {
        option.name: getattr(options, option.name)
        for option in fields(FileOptions)
        if getattr(options, option.name) != option.default
    }
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def vanished(positions: Mapping[str, Any]) -> dict[int, list[str]]:
    """Return the keys of the files that are gone, by their size: one may have been moved."""
    gone: dict[int, list[str]] = {}
    for key, position in positions.items():
        was_read = key.startswith(_PREFIX) and position and position["items"]
        if was_read and not os.path.lexists(key.removeprefix(_PREFIX)):
            gone.setdefault(position["size"], []).append(key)
    return gone
