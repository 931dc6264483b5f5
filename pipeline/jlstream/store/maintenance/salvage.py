"""Saving the sound points of a damaged store into a new one. They keep their rows and times."""

import json
import secrets
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jlstream.arrays import Rows
from jlstream.errors import StoreError
from jlstream.store import lock
from jlstream.store.disk import explained
from jlstream.store.maintenance.new_folder import new_folder
from jlstream.store.maintenance.survey import Loss, PointSurvey, files_on_disk, possible_rows
from jlstream.store.rows import RowTable
from jlstream.store.settings import SETTINGS_ENTRIES, StoreSettings
from jlstream.store.sqlite import database, entries, points
from jlstream.store.vector_files import FOLDER

LOST_NAME = "lost.jsonl"


def salvage(path: Path, target: Path) -> list[Loss]:
    """Make the store `target`, whole or not at all. Return what was lost, as its list has it."""
    if lock.has_writer(path):
        raise StoreError(f"{path} is open for writing. Stop its writer first.")
    try:
        source = database.connect_unchecked(path, tolerant=True)
    except sqlite3.DatabaseError as error:
        raise _hopeless(path, f"{database.NAME} cannot be opened ({error})") from None
    lost: list[Loss] = []
    with closing(source), explained(path):
        source.execute("BEGIN")
        database.refuse_newer(source, path)
        settings = _sound_settings(source, path)
        table = files_on_disk(path, settings.width)
        with new_folder(target.absolute()) as copy:
            for file in path.glob("*.jsonl"):
                shutil.copy(file, copy)
            database.create(copy, partial(_fill, source, path, settings, table, copy, lost))
            (copy / LOST_NAME).write_text("".join(f"{json.dumps(loss)}\n" for loss in lost))
    return lost


def _sound_settings(source: sqlite3.Connection, path: Path) -> StoreSettings:
    for name in SETTINGS_ENTRIES:
        with suppress(sqlite3.DatabaseError):
            settings = StoreSettings.of(json.loads(entries.read_alone(source, "meta", name)))
            return replace(settings, identity=secrets.token_hex(8))
    with suppress(sqlite3.DatabaseError):  # Format 1.
        (settings := StoreSettings.read(source)).projection(path)
        return settings
    raise _hopeless(path, "its settings are unreadable")


def _hopeless(path: Path, cause: str) -> StoreError:
    return StoreError(
        f"Nothing can be saved from {path}: {cause}. "
        "Restore a backup, or ingest the source into a new store."
    )


def _fill(
    source: sqlite3.Connection,
    path: Path,
    settings: StoreSettings,
    table: RowTable,
    copy: Path,
    lost: list[Loss],
    connection: sqlite3.Connection,
) -> None:
    settings.save(connection)
    survey = PointSurvey(source, table)
    rows, id_sum = _copy_points(source, survey, possible_rows(source, table), connection)
    lost += survey.lost
    entries.put_files(connection, _copy_vectors(table, rows, copy))
    latest = connection.execute("SELECT ifnull(max(time), 0) FROM points").fetchone()[0]
    counters = {"count": len(rows), "next_row": int(rows.max(initial=-1)) + 1, "time": latest}
    try:
        stored = entries.counters(source)
    except sqlite3.DatabaseError:
        lost.append({"cause": "the counters are damaged, so more may be lost than is listed"})
    else:
        if (unnamed := stored["count"] - len(rows) - len(survey.lost)) > 0:
            lost.append({"count": unnamed, "cause": "points whose ids cannot be read"})
        if (commits := lock.noted_version(path) - stored["version"]) > 0:
            lost.append({"commits": commits, "cause": f"{database.LOG_NAME} has lost them"})
        counters = stored | counters
    entries.put_counters(connection, counters | {"id_sum": id_sum})
    positions, faults = entries.sound_positions(source, with_held=True)
    entries.move_positions(connection, positions)
    lost += ({"cause": fault} for fault in faults)


def _copy_points(
    source: sqlite3.Connection, survey: PointSurvey, rows: Rows, connection: sqlite3.Connection
) -> tuple[Rows, int]:
    """Return the rows saved, and the sum of their id checksums.

    A damaged tree may lead to a page that was freed, so an id that comes twice keeps its later row.
    """
    saved: dict[str, tuple[int, int]] = {}
    for found, ids, payloads in survey.sound(rows):
        points.restore(connection, found, ids, points.times_of(source, found), payloads)
        numbers = found.tolist()
        for id, row, checksum in zip(ids, numbers, points.id_checksums(numbers, ids), strict=True):
            if str(id) in saved:
                points.delete(connection, np.array([saved[str(id)][0]]))
            saved[str(id)] = row, checksum
    kept = np.array([*saved.values()], np.int64).reshape(-1, 2)
    return np.sort(kept[:, 0]), int(kept[:, 1].sum())


def _copy_vectors(table: RowTable, rows: Rows, copy: Path) -> list[tuple[int, int]]:
    """Copy each file as far as its last saved row. Return their first rows and lengths."""
    (copy / FOLDER).mkdir()
    owners, files = table.owners(rows), []
    for owner in np.unique(owners):
        file = table.extents[owner]
        count = int(rows[owners == owner][-1]) + 1 - file.first
        (copy / FOLDER / file.path.name).write_bytes(file.records[:count].view(np.uint8).data)
        files.append((file.first, count))
    return files
