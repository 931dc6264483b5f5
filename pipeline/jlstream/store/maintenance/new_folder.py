"""A folder that appears whole or not at all."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jlstream.errors import InputError
from jlstream.store.disk import explained, sync_path

_SUFFIX = ".jlstream-partial"
_DRAFT = "store"


@contextmanager
def new_folder(target: Path) -> Iterator[Path]:
    """Give a folder to fill, then sync it and name it `target`.

    The draft is locked meanwhile, so that those which a kill left beside it are known, and removed.
    """
    with explained(target):
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise InputError(f"{target} already exists. Give a new or empty folder for the copy.")
        target.parent.mkdir(parents=True, exist_ok=True)
        for draft in list(target.parent.glob(f".*{_SUFFIX}/{_DRAFT}")):
            with suppress(OSError), _locked(draft.parent) as abandoned:
                if abandoned:
                    shutil.rmtree(draft.parent)
        with (
            tempfile.TemporaryDirectory(_SUFFIX, f".{target.name:.40}.", target.parent) as work,
            _locked(Path(work)),
        ):
            (draft := Path(work, _DRAFT)).mkdir()
            yield draft
            for file in (*draft.rglob("*"), draft):
                sync_path(file)
            draft.rename(target)
        sync_path(target.parent)


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Say whether the lock was had. Some network file systems have none to give."""
    descriptor, held = os.open(folder, os.O_RDONLY), False
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        yield held
    finally:
        os.close(descriptor)
