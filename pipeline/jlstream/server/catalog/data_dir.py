"""`server.data_dir` on disk: a store for each collection, under its name, and a file of aliases.

Each change is one rename, so a kill leaves it done or not done. The aliases and the lock are in
`.jlstream`, and no collection's name starts with a dot.
"""

import os
import re
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import orjson

from jlstream.errors import InputError, OptionError, StoreError
from jlstream.store import exists
from jlstream.store.disk import explained, sync_path
from jlstream.store.lock import WriterLock, has_writer
from jlstream.store.maintenance.new_folder import new_folder
from jlstream.store.settings import StoreSettings
from jlstream.store.writer import StoreWriter

_OWN = ".jlstream"
_ALIASES = f"{_OWN}/aliases.json"
_DELETED = "deleted-"
_NAME_BYTES = 255  # Qdrant's limit, in characters, and that of most file systems, in bytes.
_NOT_IN_A_NAME = re.compile(r'^\.|[<>:"/\\|?*\x00-\x1f\x7f\ud800-\udfff]')


def check_name(name: object, what: str) -> str:
    """Return `name` if a collection or an alias may have it."""
    if not isinstance(name, str) or not _is_name(name):
        raise InputError(
            f"{what} is {name!r:.80}. Use 1 to {_NAME_BYTES} bytes, with no dot at the start, "
            'no control character and none of < > : " / \\ | ? *'
        )
    return name


def _is_name(name: str) -> bool:
    return not _NOT_IN_A_NAME.search(name) and 0 < len(name.encode()) <= _NAME_BYTES


class DataDir:
    """Holds the folder's lock until it is closed. Its caller makes one change at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        check_data_dir(path)
        with explained(path):
            path.mkdir(parents=True, exist_ok=True)
            sync_path(path.resolve().parent)
            if is_served(path):
                raise OptionError(
                    "server.data_dir", f"is {path}, which another server is using. Stop that one."
                )
            (path / _OWN).mkdir(exist_ok=True)
            sync_path(path)
            self._lock = WriterLock(path / _OWN)
        for leftover in path.glob(f"{_OWN}/{_DELETED}*"):
            shutil.rmtree(leftover, ignore_errors=True)

    def close(self) -> None:
        """Free the folder for another server."""
        self._lock.close()

    def names(self) -> list[str]:
        """Return the names of the stores. A link is passed over, as it leads out of the folder."""
        with explained(self.path):
            return [
                one.name
                for one in self.path.iterdir()
                if _is_name(one.name) and not one.is_symlink() and exists(one)
            ]

    def is_taken(self, name: str) -> bool:
        """Return whether anything has this name, be it a store or not."""
        return os.path.lexists(self.path / name)

    def create(self, name: str, settings: StoreSettings) -> None:
        """Make an empty store."""
        with new_folder(self.path / name) as draft:
            StoreWriter(draft, settings).close()

    def set_aside(self, name: str) -> Path:
        """Take a closed store out of the folder for good. Return its remains, to be removed."""
        with explained(self.path):
            remains = Path(tempfile.mkdtemp(prefix=_DELETED, dir=self.path / _OWN))
            if (self.path / name).exists():
                with closing(WriterLock(self.path / name)):
                    (self.path / name).rename(remains)
            sync_path(self.path)
        return remains

    def read_aliases(self) -> dict[str, str]:
        """Return the collection that each alias stands for."""
        file = self.path / _ALIASES
        with explained(self.path):
            text = file.read_bytes() if file.exists() else b"{}"
        try:
            aliases = orjson.loads(text.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError:
            aliases = None
        if not isinstance(aliases, dict) or not all(type(to) is str for to in aliases.values()):
            raise StoreError(
                f'{file} is damaged: expected {{"alias": "collection", ...}}. '
                "Mend it, or delete it and create the aliases again."
            )
        return aliases

    def write_aliases(self, aliases: dict[str, str]) -> None:
        """Replace all the aliases, durably."""
        draft = self.path / f"{_ALIASES}.new"
        with explained(self.path):
            draft.write_bytes(orjson.dumps(aliases, option=orjson.OPT_INDENT_2))
            sync_path(draft)
            draft.replace(self.path / _ALIASES)
            sync_path(self.path / _OWN)


def is_served(path: Path) -> bool:
    """Return whether a server has the folder open."""
    return has_writer(path / _OWN)


def check_data_dir(path: Path) -> None:
    """Refuse a path that cannot hold collections."""
    if path.is_file():
        raise OptionError("server.data_dir", f"is {path}, which is a file. Give a folder.")
    if exists(path):
        raise OptionError(
            "server.data_dir",
            f"is {path}, which is itself a store. Give a folder of stores, or use store.path.",
        )
