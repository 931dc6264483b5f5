"""Built segments on disk, so that opening is quick. Any of them can be rebuilt from the store."""

import hashlib
import logging
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.arrays import Mask, Rows
from jlstream.index.coded import Coded, Probing
from jlstream.index.codes import FAISS_VERSION, Codes
from jlstream.index.copies import Copies
from jlstream.index.lists import Lists
from jlstream.index.nibbles import Nibbles
from jlstream.index.parts import Part, Segment
from jlstream.index.segments import Index
from jlstream.store.database import INDEX_FOLDER
from jlstream.store.rows import Frame
from jlstream.store.settings import Settings
from jlstream.store.state import State

log = logging.getLogger(__name__)

_LAYOUT = 1  # Raise it with any change to the arrays: older files are then built again.
_NIBBLES = "grid", "codes", "bases"
_DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile)


class Cache:
    """A file a segment, as NumPy arrays in a ZIP archive, whose checksums are checked first."""

    def __init__(self, store: Path, settings: Settings) -> None:
        self._folder = store / INDEX_FOLDER
        self._metric = settings.metric
        made_by = _LAYOUT, FAISS_VERSION, settings.identity, settings.fingerprint
        made_for = settings.target_recall, bool(settings.indexed_fields)
        self._key = hashlib.sha256(repr((made_by, made_for)).encode()).hexdigest()[:12]

    def load(self, state: State) -> Index:
        """Return the cached segments of `state`, with the rows that they lack as the tail."""
        left, segments = state.ids.rows(), []
        # After a crash, a merged segment may lie beside its sources.
        for segment in sorted(self._read_all(), key=lambda segment: -segment.size):
            if max(part.rows[-1] for part in segment.parts) >= state.next_row:
                continue
            parts = []
            for part in segment.parts:
                live, left = _claim(part, left)
                parts.append(Part(part.rows, live, part.coded))
            segments.append(Segment(tuple(parts), segment.name))
        return Index(tuple(one for one in segments if one.count), Part.of(left))

    def save(self, segment: Segment) -> None:
        """Write a segment, unless it is there. No sync: the checksums catch a torn file."""
        path = self._path(segment.name)
        if path.exists() or not segment.parts:
            return
        arrays: dict[str, Any] = {"parts": len(segment.parts)}
        for number, part in enumerate(segment.parts):
            arrays |= {f"{name}{number}": array for name, array in _arrays(part).items()}
        self._folder.mkdir(exist_ok=True)
        partial = path.with_suffix(".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **arrays)
            partial.rename(path)
        finally:
            partial.unlink(missing_ok=True)

    def remove(self, segments: Collection[Segment]) -> None:
        """Delete the files of `segments`."""
        for segment in segments:
            self._path(segment.name).unlink(missing_ok=True)

    def keep_only(self, segments: Collection[Segment]) -> None:
        """Delete the files of all other segments, and of other maps."""
        kept = {self._path(segment.name) for segment in segments}
        for path in (*self._folder.glob("*.npz"), *self._folder.glob("*.partial")):
            if path not in kept:
                path.unlink()

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._key}-{name}.npz"

    def _read_all(self) -> Iterator[Segment]:
        for path in self._folder.glob(f"{self._key}-*.npz"):
            try:
                with path.open("rb") as file:
                    if damaged := zipfile.ZipFile(file).testzip():
                        raise ValueError(f"{damaged} fails its checksum")
                    file.seek(0)
                    arrays = np.load(file, allow_pickle=False)
                    parts = tuple(self._part(arrays, n) for n in range(int(arrays["parts"])))
                yield Segment(parts, path.stem.partition("-")[2])
            except FileNotFoundError:  # The writer has merged it away.
                pass
            except _DAMAGE as error:
                log.warning("%s is damaged (%s), so its rows are indexed again.", path, error)

    def _part(self, arrays: Mapping[str, Any], number: int) -> Part:
        rows = arrays[f"rows{number}"]
        if f"codes{number}" not in arrays:
            return Part.of(rows)

        def nibbles(name: str) -> Nibbles | None:
            if f"{name}_grid{number}" not in arrays:
                return None
            grid, codes, bases = (arrays[f"{name}_{each}{number}"] for each in _NIBBLES)
            return Nibbles(grid, codes, bases, self._metric == "dot")

        scale, candidates, reach, least, *probing = arrays[f"numbers{number}"].tolist()
        centroids = nibbles("centroids")
        coded = Coded(
            Frame(arrays[f"centre{number}"], scale, self._metric == "cosine"),
            Copies(*arrays[f"copies{number}"]),
            Codes.from_bytes(arrays[f"codes{number}"]),
            Lists(centroids, arrays[f"homes{number}"]) if centroids else None,
            nibbles("by_row"),
            Probing(int(least), *probing),
            int(candidates),
            reach,
        )
        return Part.of(rows, coded)


def _arrays(part: Part) -> dict[str, Any]:
    if (coded := part.coded) is None:
        return {"rows": part.rows}
    numbers = coded.frame.scale, coded.candidates, coded.reach, *astuple(coded.probing)
    arrays = {
        "rows": part.rows,
        "codes": coded.codes.to_bytes(),
        "centre": coded.frame.centre,
        "copies": np.stack([coded.copies.leaders, coded.copies.members]),
        "numbers": np.array(numbers),
    }
    if coded.lists:
        arrays["homes"] = coded.lists.homes
        arrays |= {f"centroids_{each}": getattr(coded.lists.centroids, each) for each in _NIBBLES}
    if coded.by_row:
        arrays |= {f"by_row_{each}": getattr(coded.by_row, each) for each in _NIBBLES}
    return arrays


def _claim(part: Part, left: Rows) -> tuple[Mask, Rows]:
    """Return which of a part's rows are among `left`, and the rest of `left`."""
    live = np.zeros(len(part.rows), bool)
    live[part.places(left)] = True
    return live, np.delete(left, left.searchsorted(part.rows[live]))
