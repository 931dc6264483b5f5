"""A collection in `server.data_dir`. Its store is opened when a request first needs it."""

import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jlstream.engine import Engine
from jlstream.engine.background import BackgroundThreads
from jlstream.options import StoreOptions
from jlstream.server.options import ServerOptions
from jlstream.server.service import FED_BY_SOURCE, CollectionService, fed_by_kafka
from jlstream.store.maintenance.status import read_status


class HostedCollection(CollectionService):
    """Safe to call from any thread. The store is never closed between `enter` and `leave`."""

    def __init__(self, options: ServerOptions, path: Path, threads: BackgroundThreads) -> None:
        super().__init__(options, path.name, None, None, None)
        self.used_at = 0.0
        self._path, self._threads = path, threads
        self._engine: Engine | None = None
        self._state = threading.Condition()
        self._users = 0
        self._retired = False

    def enter(self) -> bool:
        with self._state:
            if self._retired:
                return False
            if self._engine is None:
                engine = Engine.open(StoreOptions(self._path), shared=self._threads)
                self.attached = self._engine = engine
                self.write_refusal = FED_BY_SOURCE if fed_by_kafka(engine.positions) else None
            self._engine.touch()
            self._users, self.used_at = self._users + 1, time.monotonic()
            return True

    def leave(self) -> None:
        with self._state:
            assert self._engine is not None
            self._engine.touch()  # However long a write took, its background work comes after it.
            self._users -= 1
            self._state.notify_all()

    def status(self) -> Mapping[str, Any]:
        with self._state:
            return read_status(self._path) if self._engine is None else self._engine.status()

    def close_if_unused(self) -> None:
        """Free the store's memory and files, until the next request."""
        with self._state:
            if self._engine is not None and not self._users:
                engine, self._engine, self.attached = self._engine, None, None
                engine.close()

    def retire(self) -> None:
        """Let the requests at work finish, take no more, and close the store."""
        with self._state:
            self._retired = True
            self._state.wait_for(lambda: not self._users)
            self.close_if_unused()
