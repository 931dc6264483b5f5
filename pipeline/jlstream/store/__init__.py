"""The truth on disk: vectors in append-only files, and everything else in SQLite."""

from jlstream.store.maintenance.backups import backup
from jlstream.store.maintenance.status import read_status
from jlstream.store.sqlite.database import exists

__all__ = ["backup", "exists", "read_status"]
