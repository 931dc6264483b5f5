"""From format 1 to format 2, in one transaction. The vector files stay as they are."""

from contextlib import suppress
from pathlib import Path
from sqlite3 import Connection

import numpy as np

from jlstream.store.rows import DamagedRowError
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, entries, points
from jlstream.store.state import StoreState

_PROBED_ROWS = 16  # Any one that is sound shows that the length of a vector is right.


def check_format_1(
    connection: Connection, store: Path, settings: StoreSettings, state: StoreState
) -> None:
    """Check what can be checked without checksums, before those vouch for it."""
    settings.projection(store)
    rows = state.ids.rows()
    points.check(connection, rows)
    for row in rows[:: len(rows) // _PROBED_ROWS + 1]:
        with suppress(DamagedRowError):
            state.table.gather(np.array([row]))
            return
    state.table.gather(rows[:1])


def migrate(connection: Connection, settings: StoreSettings) -> None:
    """Rewrite the tables, within the caller's transaction."""
    counters, files = entries.counters(connection), entries.files(connection)
    positions = entries.positions(connection, with_held=True)
    values = [
        (table, str(key), entries.get_blob(connection, key, table))
        for table in ("meta", "blobs")
        for (key,) in connection.execute(f"SELECT key FROM {table}").fetchall()
    ]
    for table in ("meta", "blobs", "state", "files", "positions"):
        connection.execute(f"DROP TABLE {table}")
    connection.execute("ALTER TABLE points RENAME TO old_points")
    database.create_tables(connection)
    for table, key, value in values:
        if value is not None:
            entries.put_blob(connection, key, value, table)
    settings.save(connection)
    entries.put_files(connection, files)
    entries.move_positions(connection, positions)
    entries.put_counters(connection, counters | {"id_sum": _move_points(connection)})
    connection.execute("DROP TABLE old_points")


def _move_points(connection: Connection) -> int:
    """Go a block at a time, so that the new table reuses the old one's pages."""
    query = "SELECT row, id, time, CAST(ifnull(payload, '') AS BLOB) FROM old_points"
    query += " ORDER BY row LIMIT ?"
    id_sum = 0
    while block := connection.execute(query, (points.BLOCK_ROWS,)).fetchall():
        rows, stored, times, payloads = map(list, zip(*block, strict=True))
        ids = [int(id) if isinstance(id, bytes) else id for id in stored]
        connection.execute("DELETE FROM old_points WHERE row <= ?", (rows[-1],))
        points.restore(connection, np.array(rows), ids, times, payloads)
        id_sum += sum(points.id_checksums(rows, ids))
    return id_sum
