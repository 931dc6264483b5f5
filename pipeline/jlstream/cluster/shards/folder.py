"""A node's `store.path`: a store for each partition, and a note of how the node stands."""

import json
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from jlstream.errors import OptionError, StoreError
from jlstream.store import exists, read_status
from jlstream.store.disk import explained
from jlstream.store.lock import WriterLock, has_writer
from jlstream.store.sqlite import database, entries

_NOTE = "node.json"
_MOVED = ".moved"


def partition_path(folder: Path, partition: int) -> Path:
    """Return where a node keeps the store of a partition."""
    return folder / f"partition-{partition}"


def stored_partitions(folder: Path) -> list[int]:
    """Return the partitions that have a store in `folder`, in order."""
    names = (re.fullmatch(r"partition-([0-9]+)", path.name) for path in folder.iterdir())
    return sorted(int(name[1]) for name in names if name and exists(folder / name[0]))


def stored_positions(folder: Path, partition: int) -> dict[str, Any]:
    """Return a partition's positions, without the cost of loading its index."""
    path = partition_path(folder, partition)
    with explained(path), closing(database.connect(path)) as connection:
        return entries.positions(connection)


def delete_partition(folder: Path, partition: int) -> None:
    """Delete a partition's store. A crash leaves it whole, or under a name that is not read."""
    path = partition_path(folder, partition)
    with explained(path):
        if path.exists():
            shutil.rmtree(path.rename(path.with_suffix(_MOVED)))


@contextmanager
def claimed(folder: Path, topic: str) -> Iterator[None]:
    """Hold `folder` as one node's, refusing one whose contents that node could come to delete."""
    if exists(folder):
        raise OptionError(
            "store.path", f"is {folder}, which holds an unsharded store. Use a new folder."
        )
    if is_node(folder) and (earlier := _read_note(folder).get("topic", topic)) != topic:
        raise OptionError(
            "store.path", f"is {folder}, which holds shards of {earlier!r}. Use a new folder."
        )
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = WriterLock(folder)
    with closing(lock):
        with explained(folder):
            for leftover in folder.glob(f"partition-*{_MOVED}"):
                shutil.rmtree(leftover)
        yield


def is_node(folder: Path) -> bool:
    """Say whether a shard node has used `folder`."""
    return (folder / _NOTE).is_file()


def write_note(folder: Path, note: Mapping[str, Any]) -> None:
    """Leave word for `jlstream status`."""
    partial = folder / f"{_NOTE}.new"
    with explained(folder):
        partial.write_text(json.dumps(note))
        partial.rename(folder / _NOTE)


def node_status(folder: Path) -> dict[str, Any]:
    """Describe a node's folder. A partition has the status of a store, and a `state`."""
    note, running, partitions = _read_note(folder), has_writer(folder), {}
    states = note.get("states", {}) if running else {}
    for partition in stored_partitions(folder):
        path = partition_path(folder, partition)
        try:
            status = read_status(path)
        except (StoreError, OSError):
            if exists(path):
                raise
            continue  # It has just moved.
        state = states.get(str(partition), "not owned" if running else "stopped")
        partitions[str(partition)] = status | {"state": state}
    totals = {
        name: sum(status[name] for status in partitions.values())
        for name in ("count", "rejected", "disk_bytes")
    }
    named = {name: note.get(name) for name in ("group", "node", "address", "topic")}
    return named | totals | {"running": running, "partitions": partitions}


def _read_note(folder: Path) -> dict[str, Any]:
    with explained(folder), suppress(ValueError):  # It is not synced: a power cut may empty it.
        if isinstance(note := json.loads((folder / _NOTE).read_bytes()), dict):
            return note
    return {}
