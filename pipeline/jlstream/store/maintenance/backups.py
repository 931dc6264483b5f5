"""A consistent copy of a store, made beside its writer."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from jlstream.arrays import Rows
from jlstream.errors import StoreError
from jlstream.progress import Progress
from jlstream.store.disk import FileIdentity, explained
from jlstream.store.maintenance.new_folder import new_folder
from jlstream.store.rows import RowTable, naming_ids
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, points
from jlstream.store.state import StoreState
from jlstream.store.vector_files import FOLDER, file_path

_BLOCK_BYTES = 8 << 20  # A choice: it is checked and then written, while still in memory.


def backup(path: Path, target: Path, progress: Progress | None = None) -> None:
    """Copy one commit of a store to the new folder `target`, checking every live point.

    The copy appears whole or not at all. `progress` hears of rows done and rows in all.
    """
    path, target = Path(path), Path(target).absolute()
    with explained(path), closing(database.connect(path)) as source:
        identity = FileIdentity(path, database.NAME)
        with new_folder(target) as copy:
            _copy(source, path, copy, progress)
            identity.check()
            if source.stamp and source.stamp != database.stamp(path):
                raise StoreError(f"A writer opened {path} during the copy. Run it again.")


def _copy(source: sqlite3.Connection, path: Path, copy: Path, progress: Progress | None) -> None:
    (copy / FOLDER).mkdir(parents=True)
    (copy / database.INDEX_FOLDER).mkdir()
    # The index goes first, so that it names no row beyond the commit that is copied.
    _copy_files(path, copy, f"{database.INDEX_FOLDER}/*.npz")
    with explained(path):
        state = StoreState.read(source, path, StoreSettings.read(source).width)
        points.check(source, live := state.ids.rows())
    # Dead letters go last, since they are written before the commit that moves past them.
    _copy_files(path, copy, "*.jsonl")
    os.close(os.open(copy / database.NAME, os.O_CREAT | os.O_WRONLY, 0o640))
    with closing(sqlite3.connect(copy / database.NAME)) as twin:
        source.backup(twin)
        source.execute("ROLLBACK")  # Lets the writer's log shrink while the vectors are copied.
        with naming_ids(source):
            _copy_vectors(state.table, live, copy, progress)


def _copy_files(path: Path, copy: Path, pattern: str) -> None:
    for file in path.glob(pattern):
        with suppress(FileNotFoundError):
            shutil.copy(file, copy / file.relative_to(path))


def _copy_vectors(table: RowTable, live: Rows, copy: Path, progress: Progress | None) -> None:
    for extent in table.extents:
        step = max(1, _BLOCK_BYTES // extent.records.itemsize)
        with file_path(copy, extent.first).open("wb") as file:
            for start in range(0, len(extent.records), step):
                records = extent.records[start : start + step]
                low, high = live.searchsorted(extent.first + start + np.array([0, len(records)]))
                table.gather(live[low:high])
                file.write(records.view(np.uint8).data)
                if progress:
                    progress(int(high), len(live))
