"""A description of a store from its database alone, quick at any size."""

from contextlib import closing, suppress
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from jlstream.projection import kernel_name
from jlstream.store.disk import explained
from jlstream.store.lock import has_writer
from jlstream.store.rows import record_type
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, entries

_SHOWN = (
    *("metric", "kind", "input_dim", "dim", "fingerprint", "keep_originals", "target_recall"),
    *("qdrant_rules", "vector_name", "metadata", "payload_schema"),
)
_MEASURED = ("distortion", "recall", "bands", "search_path")
_UNREPORTED = {"segments": 0, "index_bytes": 0, **dict.fromkeys(_MEASURED)}


def read_status(path: Path) -> dict[str, Any]:
    """Describe a store, with the figures that its writer last reported. Never the seed."""
    path = Path(path)
    with explained(path), closing(database.connect(path)) as connection:
        connection.execute("BEGIN")
        described = describe(connection, path, StoreSettings.read(connection))
        return described | read_report(connection) | {"running": has_writer(path)}


def read_report(connection: Connection) -> dict[str, Any]:
    """Return the part of the status that the writer refreshes every second or so."""
    return _UNREPORTED | dict(entries.get(connection, "report", {}))


def describe(connection: Connection, path: Path, settings: StoreSettings) -> dict[str, Any]:
    """Return the part of the status that every commit keeps current."""
    counters = entries.counters(connection)
    rows = sum(length for _, length in entries.files(connection))
    return {
        **{name: counters[name] for name in ("count", "written", "rejected")},
        "latest_rejected": entries.get(connection, "rejected", []),
        "kernel": kernel_name(),
        "format": 1 if entries.is_format_1(connection) else database.FORMAT,
        **{name: getattr(settings, name) for name in _SHOWN},
        "indexed_fields": list(settings.indexed_keys),
        "disk_bytes": rows * record_type(settings.width).itemsize + _other_bytes(path),
        "positions": entries.positions(connection),
        "notes": entries.get(connection, "notes", {}),
    }


def _other_bytes(path: Path) -> int:
    total = 0
    for file in (*path.glob(f"{database.NAME}*"), *path.glob(f"{database.INDEX_FOLDER}/*")):
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total
