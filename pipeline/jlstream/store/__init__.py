"""The truth on disk: vectors in append-only files, and everything else in SQLite."""

from jlstream.store.backups import backup
from jlstream.store.database import exists
from jlstream.store.status import read_status

__all__ = ["backup", "exists", "read_status"]
