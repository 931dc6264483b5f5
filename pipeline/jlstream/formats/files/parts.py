"""The files of a folder, as Spark, Hive, DuckDB, pyarrow and Hugging Face write a data set."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from jlstream.batch import Id
from jlstream.errors import InputError
from jlstream.formats.files.detection import format_by_name
from jlstream.formats.records.fields import listed
from jlstream.formats.records.ids import typed

_HUGGING_FACE = {"state.json", "dataset_info.json"}
# These keep replaced rows in old files, and only their log tells which files count.
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FilePart:
    """A file to read."""

    path: Path | str
    fields: Mapping[str, Id] = field(default_factory=dict)
    """Columns that are kept in the names of its folders, as in `year=2024`."""


def list_parts(path: Path | str) -> list[FilePart]:
    """Return the file itself, or a folder's parts in the order of their numbers."""
    if str(path) == "-" or not (folder := Path(path)).is_dir():
        return [FilePart(path)]
    try:
        found = list(_walk(folder, {}))
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    parts = [part for part in found if _format(Path(part.path))]
    others = [Path(part.path) for part in found if not _format(Path(part.path))]
    if not parts:
        inner = [other.name for other in others if other.is_dir()]
        mend = f"; name a folder inside it: {listed(inner)}" if inner else ""
        raise InputError(f"{path}: the folder holds no file of a known format{mend}")
    by_format = {_format(Path(part.path)): Path(part.path) for part in parts}
    if len(by_format) > 1:
        first, second = list(by_format.values())[:2]
        raise InputError(
            f"{path} is a folder of several formats, such as {first.name} and {second.name}; "
            "name the files to read"
        )
    if others:
        log.warning("%s: passed over %s", path, listed([other.name for other in others]))
    return parts


def _walk(folder: Path, fields: Mapping[str, Id]) -> Iterator[FilePart]:
    entries = sorted(folder.iterdir(), key=_by_number)
    names = {entry.name for entry in entries}
    for name in names & _TABLE_LOGS.keys():
        raise InputError(
            f"{folder} is a table of {_TABLE_LOGS[name]}, whose files hold old rows too; "
            "write it out as plain Parquet"
        )
    if "_temporary" in names and "_SUCCESS" not in names:
        raise InputError(f"{folder} has `_temporary` and no `_SUCCESS`: its job has not finished")
    is_saved_dataset = names >= _HUGGING_FACE
    for entry in entries:
        name = entry.name
        column, is_partition, value = name.partition("=")
        if is_partition and not name.startswith(".") and entry.is_dir() and not entry.is_symlink():
            own = {} if value == _HIVE_NULL else {unquote(column): typed(unquote(value))}
            yield from _walk(entry, {**fields, **own})
        elif is_saved_dataset and (name in _HUGGING_FACE or name.startswith("cache-")):
            continue  # `map` leaves its results beside the data.
        elif name.startswith("_") and format_by_name(name):
            log.warning("%s: passed over, since its name starts with _", entry)
        elif not (
            name.startswith((".", "_", "~$"))
            or name.endswith(".crc")
            or name == "dataset_dict.json"
        ):
            yield FilePart(entry, fields)


def _format(path: Path) -> str | None:
    if not path.is_file():
        return None
    unnamed = re.fullmatch(r"part-[\w-]+(\.txt)?(\.gz)?|\d+_\d+", path.name)  # Hadoop's and Hive's.
    found = format_by_name(path.name) or ("text" if unnamed else None)
    return "json" if found == "jsonl" else found


def _by_number(path: Path) -> list[str]:
    """Sort part-2 before part-10."""
    return [
        piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path.name)
    ]
