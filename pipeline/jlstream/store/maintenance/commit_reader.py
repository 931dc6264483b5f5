"""The live points of one commit, read in bounded memory beside the store's writer."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from jlstream.arrays import Matrix
from jlstream.batch import Batch, Id
from jlstream.errors import StoreError
from jlstream.store.disk import FileIdentity, explained
from jlstream.store.rows import naming_ids
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite import database, entries, points
from jlstream.store.state import checked_scan
from jlstream.store.vector_files import mapped_snapshot

_BATCH_BYTES = 8 << 20  # A choice: a batch is also a row group of a Parquet file.


class CommitReader:
    """It holds a read transaction, so the writer's log grows until it is closed.

    It checks all that it reads. Only its own faults are put down to the store, not its caller's.
    """

    def __init__(self, connection: entries.StoreConnection, path: Path) -> None:
        self._connection, self._path = connection, path
        self._identity = FileIdentity(path, database.NAME)
        self.settings = StoreSettings.read(connection)
        self._table = mapped_snapshot(connection, path, self.settings.width)
        database.check_pages(connection)
        entries.check(connection)
        self.count: int = entries.counters(connection)["count"]
        self._step = max(1, _BATCH_BYTES // (4 * self.settings.width))

    def ids(self) -> Iterator[Id]:
        """Yield the ids, in the order of `batches`."""
        with self._reading():
            for _, ids in checked_scan(self._connection):
                yield from ids

    def batches(self) -> Iterator[Batch]:
        """Yield the points, oldest first. The first batch is empty, and tells the width."""
        yield Batch([], np.empty((0, self.settings.width), np.float32))
        with self._reading():
            for rows, _ in checked_scan(self._connection):
                while len(rows):
                    ids: list[Id] = []
                    texts: list[bytes | None] = []
                    size = 0
                    for block in points.blocks(rows[: self._step]):
                        names, payloads = points.fetch(self._connection, block.tolist())
                        ids += names
                        texts += [text or None for text in payloads]
                        if (size := size + sum(map(len, payloads))) > _BATCH_BYTES:
                            break
                    yield Batch(ids, self._table.gather(rows[: len(ids)]), texts if size else None)
                    rows = rows[len(ids) :]

    def sample(self, size: int) -> Iterator[Matrix]:
        """Yield up to `size` vectors in blocks, chosen at random but the same each time."""
        places = np.random.default_rng(0).choice(self.count, min(size, self.count), replace=False)
        with self._reading():
            for rows, _ in checked_scan(self._connection):
                chosen = np.sort(rows[places[places < len(rows)]])
                places = places[places >= len(rows)] - len(rows)
                for start in range(0, len(chosen), self._step):
                    yield self._table.gather(chosen[start : start + self._step])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        connection, path = self._connection, self._path
        with explained(path), naming_ids(connection):
            yield
            self._identity.check()
            if connection.stamp and connection.stamp != database.stamp(path):
                raise StoreError(f"A writer opened {path} while it was read. Run it again.")


@contextmanager
def read_commit(path: Path) -> Iterator[CommitReader]:
    """Yield a reader of the store's latest commit."""
    with explained(path):
        connection = database.connect(path)
    with closing(connection):
        with explained(path):
            reader = CommitReader(connection, path)
        yield reader
