"""The index on disk, so that opening is quick. It can always be built again from the store."""

import hashlib
import logging
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlstream.arrays import Rows
from jlstream.index.growth import directory_of
from jlstream.index.index import Index
from jlstream.index.inverted_list import InvertedList
from jlstream.index.lists import ENTRY, CodedRows, Lists
from jlstream.index.row_set import NO_ROWS, RowSet
from jlstream.index.space import Space
from jlstream.store.settings import StoreSettings
from jlstream.store.sqlite.database import INDEX_FOLDER
from jlstream.store.state import StoreState

log = logging.getLogger(__name__)

_LAYOUT = 3  # Raise it with any change to the arrays: older files are then built again.
_WITNESSES = 256  # Another copy of the store is known unless it has lost every one that differs.
_DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile)


class CachedIndex(NamedTuple):
    """The index of the commit `version`."""

    index: Index  # type: ignore[assignment]  # It hides `tuple.index`.
    version: int = 0
    next_row: int = 0
    witnesses: Rows = NO_ROWS
    """Some of its rows, the newest most densely."""
    checksums: Sequence[int] = ()
    """Of their vectors."""

    def leads_to(self, state: StoreState, live: Rows) -> bool:
        """Return whether `state` comes after it, rather than from another copy of the store."""
        if self.version > state.version or self.next_row > state.next_row:
            return False
        kept = np.isin(self.witnesses, live)
        same = _checksums(state, self.witnesses[kept]) == list(compress(self.checksums, kept))
        return same and bool(self.index.live.contains(live[live < self.next_row]).all())


class IndexCache:
    """One ZIP archive of NumPy arrays, whose checksums are checked first.

    It may lag the store, since opening indexes the newer rows. So it is written again only once
    those are a fair share of all.
    """

    def __init__(self, store: Path, settings: StoreSettings, space: Space) -> None:
        made_by = _LAYOUT, settings.identity, settings.fingerprint
        key = hashlib.sha256(repr(made_by).encode()).hexdigest()[:12]
        self._path = store / INDEX_FOLDER / f"{key}.npz"
        self._space = space
        self._next_row = self._count = 0

    def load(self) -> CachedIndex:
        """Return what is cached, which may be nothing."""
        try:
            with self._path.open("rb") as file:
                if damaged := zipfile.ZipFile(file).testzip():
                    raise ValueError(f"{damaged} fails its checksum")
                file.seek(0)
                cached = self._from_arrays(np.load(file, allow_pickle=False))
        except FileNotFoundError:
            return CachedIndex(Index.empty(self._space))
        except _DAMAGE as error:
            log.warning("%s is damaged (%s), so its rows are indexed again.", self._path, error)
            return CachedIndex(Index.empty(self._space))
        self._next_row, self._count = cached.next_row, cached.index.live.count
        return cached

    def caught_up(self, cached: CachedIndex, state: StoreState) -> Index:
        """Return the index of `state`, from a cache that was loaded before `state` was read."""
        live = state.ids.rows()
        if not cached.leads_to(state, live):
            with suppress(OSError):
                self._path.unlink()
            cached, self._next_row, self._count = CachedIndex(Index.empty(self._space)), 0, 0
        removed = np.setdiff1d(cached.index.live.rows(), live, assume_unique=True)
        added = live[live.searchsorted(cached.next_row) :]
        return cached.index.changed(state.table, added, removed).tidied(state.table)

    def lag(self, state: StoreState) -> int:
        """Return how many rows were written since the file was, or how many fewer there are."""
        return max(state.next_row - self._next_row, self._count - state.count)

    def save(self, index: Index, state: StoreState) -> None:
        """Write the index of a commit. No sync: the checksums catch a torn file."""
        if index.coded is None:
            self._path.unlink(missing_ok=True)
        else:
            self._path.parent.mkdir(exist_ok=True)
            partial = self._path.with_suffix(".partial")
            try:
                with partial.open("wb") as file:
                    np.savez(file, **_arrays(index, index.coded, state))
                partial.rename(self._path)
            finally:
                partial.unlink(missing_ok=True)
        self._next_row, self._count = state.next_row, state.count

    def remove_others(self) -> None:
        """Delete the files of other maps and layouts."""
        folder = self._path.parent
        for path in (*folder.glob("*.npz"), *folder.glob("*.partial")):
            if path != self._path:
                path.unlink()

    def _from_arrays(self, arrays: Mapping[str, Any]) -> CachedIndex:
        lists = Lists(self._space, arrays["entries"].astype(ENTRY), [])
        for number, entry in enumerate(lists.entries):
            member = InvertedList(self._space, int(entry["capacity"]))
            member.buffer[:] = arrays[f"list{number}"]
            entry["address"] = member.address
            lists.members.append(member)
        coded = CodedRows(lists, directory_of(lists), float(arrays["scale"]))
        version, next_row, unswept = arrays["counters"].tolist()
        live = RowSet(arrays["blocks"], arrays["bits"])
        index = Index(self._space, live, coded, arrays["uncoded"], unswept)
        witnesses = arrays["witnesses"], arrays["checksums"].tolist()
        return CachedIndex(index, version, next_row, *witnesses)


def _checksums(state: StoreState, rows: Rows) -> list[int]:
    files = [state.table.extents[owner] for owner in state.table.owners(rows)]
    return [
        int(one.records["checksum"][row - one.first]) for one, row in zip(files, rows, strict=True)
    ]


def _arrays(index: Index, coded: CodedRows, state: StoreState) -> dict[str, Any]:
    lists = coded.lists.without_retired()
    lists.entries["address"] = 0
    rows = index.live.rows()
    witnesses = rows[-np.unique(np.geomspace(1, len(rows), _WITNESSES).astype(np.int64))]
    return {
        "witnesses": witnesses,
        "checksums": np.array(_checksums(state, witnesses), np.uint64),
        "counters": [state.version, state.next_row, index.unswept],
        "scale": coded.scale,
        "blocks": index.live.blocks,
        "bits": index.live.bits,
        "uncoded": index.uncoded,
        "entries": lists.entries,
        # The writer may be appending to these, but only behind the lengths that are saved.
        **{f"list{number}": lists[number].buffer for number in range(len(lists.entries))},
    }
