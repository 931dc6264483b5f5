"""Which collection a name stands for, and every change to that."""

import resource
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

from jlstream.engine.background import BackgroundThreads
from jlstream.errors import InputError, OptionError
from jlstream.server.catalog.data_dir import DataDir, check_name
from jlstream.server.catalog.hosted import HostedCollection
from jlstream.server.http.responses import HttpError
from jlstream.server.options import ServerOptions
from jlstream.server.service import CollectionService
from jlstream.server.traffic import ResponseCounts
from jlstream.store.settings import StoreSettings

MAX_ALIASES = 10_000
MAX_OPEN = 256
"""Past this many open stores, the one that has gone unused longest is closed."""

_FILES_A_STORE = 20  # It has 10 open, and 2 more for each further thread that has read it at once.
_WANTED_FILES = 2 * MAX_OPEN * _FILES_A_STORE  # Half are left to connections and the rest.


class _Names(NamedTuple):
    collections: dict[str, CollectionService]
    aliases: dict[str, str]


class Catalog:
    """Safe to call from any thread. Changes take turns, and each swaps in all the names at once.

    So looking a name up takes no lock, and never blocks.
    """

    def __init__(self, options: ServerOptions, configured: CollectionService | None) -> None:
        self.options, self.configured = options, configured
        self.responses = ResponseCounts()
        self._names = _Names({configured.name: configured} if configured else {}, {})
        self._changing = threading.Lock()
        self._threads = BackgroundThreads()
        self._folder: DataDir | None = None
        if options.data_dir is not None:
            with ExitStack() as unless_loaded:
                self._folder = unless_loaded.enter_context(closing(DataDir(options.data_dir)))
                self._load(self._folder)
                unless_loaded.pop_all()
            self._most_open = max(1, MAX_OPEN * _allowed_files() // _WANTED_FILES)

    @property
    def collections(self) -> list[CollectionService]:
        """All of them: the configured one, then the others by name."""
        every = self._names.collections.values()
        return sorted(every, key=lambda one: (one is not self.configured, one.name))

    @property
    def aliases(self) -> dict[str, str]:
        """The collection that each alias stands for."""
        collections, aliases = self._names
        return {alias: name for alias, name in aliases.items() if name in collections}

    def get(self, name: str) -> CollectionService | None:
        """Return the collection that has this name or alias."""
        collections, aliases = self._names
        return collections.get(name) or collections.get(aliases.get(name, ""))

    def find(self, name: str) -> CollectionService:
        """Return what `get` does, or refuse."""
        if service := self.get(name):
            return service
        only = "" if self._folder else f": {self._only_configured()}"
        raise HttpError(404, f"Collection {name!r:.80} doesn't exist{only}")

    @contextmanager
    def using(self, name: str) -> Iterator[CollectionService]:
        """Give a collection with its store open. Its deletion waits until the block ends."""
        while True:
            service = self.find(name)
            if service.attached is None and isinstance(service, HostedCollection):
                self._make_room()
            if service.enter():  # Or it was deleted just now, and the name may be another's.
                break
        try:
            yield service
        finally:
            service.leave()

    def create(self, name: str, settings: StoreSettings) -> None:
        """Add an empty collection."""
        if self._folder is None:
            raise HttpError(404, f"{name!r:.80} cannot be created: {self._only_configured()}")
        check_name(name, "the collection's name")
        with self._changing:
            collections, aliases = self._names
            if name in self.aliases:
                raise InputError(f"{name!r} is an alias already, so no collection can have it")
            if name in collections:
                raise HttpError(409, f"Collection `{name}` already exists!")
            if self._folder.is_taken(name):
                raise HttpError(409, f"{name!r} already exists in server.data_dir, unserved")
            if len(collections) - bool(self.configured) >= self.options.max_collections:
                raise InputError(
                    f"there are {self.options.max_collections} collections already, "
                    "which is the limit (server.max_collections)"
                )
            # A kill during a deletion may have left aliases behind.
            self._store_aliases({one: to for one, to in aliases.items() if name not in (one, to)})
            self._folder.create(name, settings)
            self._names = self._names._replace(collections=collections | {name: self._hosted(name)})

    def delete(self, name: str) -> bool:
        """Delete a collection and its aliases. Return whether there was one."""
        with self._changing:
            service = self._names.collections.get(name)
            if service is None:
                return False
            if not isinstance(service, HostedCollection) or self._folder is None:
                raise HttpError(
                    405,
                    f"DELETE /collections/{name} is not supported: the server's config describes "
                    "this collection. Clients may delete those in server.data_dir",
                    {"allow": "GET, HEAD, PATCH, PUT"},
                )
            collections, aliases = self._names
            self._names = _Names({n: c for n, c in collections.items() if n != name}, aliases)
            service.retire()
            try:
                remains = self._folder.set_aside(name)
            except BaseException:
                self._names = _Names(collections | {name: self._hosted(name)}, aliases)
                raise
            self._store_aliases({alias: to for alias, to in aliases.items() if to != name})
        shutil.rmtree(remains, ignore_errors=True)
        return True

    @contextmanager
    def changing_aliases(self) -> Iterator[dict[str, str]]:
        """Give the aliases to alter. They all take effect, durably, as the block ends."""
        if self._folder is None:
            raise InputError("aliases are not supported without server.data_dir, which keeps them")
        with self._changing:
            before = self._names.aliases
            yield (aliases := dict(before))
            for alias, name in aliases.items() - before.items():
                if alias in self._names.collections:
                    raise HttpError(409, f"Collection `{alias}` already exists!")
                if name not in self._names.collections:
                    raise HttpError(404, f"Collection {name!r:.80} doesn't exist")
            if len(aliases) > MAX_ALIASES:
                raise InputError(f"there would be more aliases than the limit of {MAX_ALIASES}")
            self._store_aliases(aliases)

    def close(self) -> None:
        """Close every store in the folder."""
        for service in self.collections:
            if isinstance(service, HostedCollection):
                service.retire()
        self._threads.stop()
        if self._folder:
            self._folder.close()

    def _load(self, folder: DataDir) -> None:
        collections, own = dict(self._names.collections), self.configured and self.configured.path
        for name in folder.names():
            if own and own.resolve() == (folder.path / name).resolve():
                continue
            if name in collections:
                raise OptionError(
                    "server.collection",
                    f"is {name}, and so is a collection in server.data_dir. Use another name.",
                )
            collections[name] = self._hosted(name)
        self._names = _Names(collections, folder.read_aliases())

    def _hosted(self, name: str) -> HostedCollection:
        assert self._folder is not None
        return HostedCollection(self.options, self._folder.path / name, self._threads)

    def _store_aliases(self, aliases: dict[str, str]) -> None:
        if self._folder and aliases != self._names.aliases:
            self._folder.write_aliases(aliases)
            self._names = self._names._replace(aliases=aliases)

    def _make_room(self) -> None:
        every = self._names.collections.values()
        held = [
            one for one in every if isinstance(one, HostedCollection) and one.attached is not None
        ]
        held.sort(key=lambda one: -one.used_at)
        for service in held[self._most_open - 1 :]:
            service.close_if_unused()

    def _only_configured(self) -> str:
        return (
            f"this server has only {self.options.collection!r} (server.collection). "
            "With server.data_dir, clients create their own"
        )


class CatalogCall(NamedTuple):
    """One request that is not about a collection's points, decoded."""

    catalog: Catalog
    body: object
    path: Mapping[str, str]


def _allowed_files() -> int:
    """Raise the process's limit on open files, commonly 1,024, as far as is wanted and allowed."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        return soft
    return wanted
