"""Reading a whole store, past its damage, to tell the sound points from the lost."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.arrays import Rows
from jlstream.batch import Id
from jlstream.errors import InputError, StoreError
from jlstream.store.disk import WAY_ON, DamageError, explained
from jlstream.store.rows import DamagedRowError, MappedFile, RowTable
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, entries, points, removals
from jlstream.store.state import StoreState
from jlstream.store.vector_files import FOLDER, map_records

Loss = dict[str, Any]
"""Its `cause` and, if they are known, the `row` and the `id` of the point."""


class PointSurvey:
    """One pass over the points that a transaction sees. `lost` is whole once the pass has ended."""

    def __init__(self, connection: sqlite3.Connection, table: RowTable) -> None:
        self.lost: list[Loss] = []
        self._connection, self._table = connection, table

    def sound(self, rows: Rows) -> Iterator[tuple[Rows, list[Id], list[bytes]]]:
        """Yield those of the ascending `rows` that are sound points, in blocks."""
        for block in points.blocks(rows):
            yield from self._sound(block)

    def _sound(self, rows: Rows) -> Iterator[tuple[Rows, list[Id], list[bytes]]]:
        try:
            found, ids, payloads = points.read(self._connection, rows)
            if not set(found) <= set(rows.tolist()):
                raise DamageError("the points are out of order")
            live = np.array(found, np.int64)
            if not self._table.holds(np.sort(live)):
                raise StoreError("its vector file is missing or short")
            self._table.gather(live)
        except (sqlite3.DatabaseError, StoreError) as error:
            if len(rows) == 1:
                self._lose(rows, error)
            else:
                for half in np.array_split(rows, 2):
                    yield from self._sound(half)
        else:
            if found:
                yield live, ids, payloads

    def _lose(self, row: Rows, error: Exception) -> None:
        try:
            [id] = points.ids_of(self._connection, row)[1]
        except (sqlite3.DatabaseError, ValueError):
            return  # It may have been deleted long ago. The count tells how many were not.
        cause = str(error)
        if isinstance(error, DamagedRowError):
            cause = f"its vector in {error.path.name} fails its checksum"
        elif isinstance(error, sqlite3.DatabaseError):
            cause = "its id, time or payload is damaged"
        self.lost.append({"id": id, "row": int(row[0]), "cause": cause})


def files_on_disk(store: Path, width: int) -> RowTable:
    """Map the vector files by their names, without the database's word on them."""
    paths = sorted((store / FOLDER).glob("[0-9]" * 16 + ".vec"))
    stops = [int(path.stem) for path in paths[1:]] + [1 << 62]
    extents = [
        MappedFile(path, int(path.stem), map_records(path, width)[: stop - int(path.stem)])
        for path, stop in zip(paths, stops, strict=False)
    ]
    return RowTable(extents, width)


def possible_rows(connection: sqlite3.Connection, table: RowTable) -> Rows:
    """Return the rows of the vector files, and any others that the database can still list."""
    blocks = [np.arange(file.first, file.first + len(file.records)) for file in table.extents]
    with suppress(sqlite3.DatabaseError):
        blocks.extend(rows for rows, _ in points.scan(connection))
    return np.unique(np.concatenate([np.empty(0, np.int64), *blocks]))


def find_damage(path: Path) -> list[str]:
    """Read all of a store, which a writer may be using, and describe what is damaged."""
    found: list[str] = []
    if not database.exists(path):
        raise InputError(f"{path} holds no {database.NAME}. Check the path, or restore that file.")
    with _noting(path, found), closing(database.connect(path)) as connection:
        settings = StoreSettings.read(connection)
        settings.projection(path)
        with _noting(path, found):
            state = StoreState.read(connection, path, settings.width)
            removals.check(connection)
        table = files_on_disk(path, settings.width) if found else state.table
        survey = PointSurvey(connection, table)
        with entries.reading(connection):
            for _ in survey.sound(possible_rows(connection, table) if found else state.ids.rows()):
                pass
        found += (f"the point {loss['id']!r:.80}: {loss['cause']}" for loss in survey.lost)
    return found


@contextmanager
def _noting(path: Path, found: list[str]) -> Iterator[None]:
    try:
        with explained(path):
            yield
    except StoreError as error:
        found.append(str(error).removesuffix(WAY_ON).strip())
