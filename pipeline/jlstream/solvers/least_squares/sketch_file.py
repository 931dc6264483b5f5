"""The file of a saved `StreamingSketch`. Later releases must go on reading every version.

Version 1: the line `jlstream sketch 1`; a line of JSON; the sums as little-endian float64, row by
row; and the SHA-256 of all that. The sums are of rows times ±1, eight for each row.
"""

import hashlib
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jlstream.arrays import Doubles
from jlstream.errors import InputError

_MAGIC = b"jlstream sketch "
_VERSION = b"1"
_DIGEST_BYTES = 32


@dataclass(frozen=True, repr=False)
class SketchState:
    """All that a sketch holds."""

    columns: int
    targets: int | None
    seed: int
    parts: dict[str, int]
    notes: dict[str, Any]
    sums: Doubles


def is_sketch(path: Path) -> bool:
    """Say whether `path` is a file that starts as a saved sketch does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def write(path: Path, saved: SketchState) -> None:
    """Replace `path` durably, with a file that its owner alone can read."""
    fields = {name: value for name, value in vars(saved).items() if name != "sums"}
    try:
        header = json.dumps(fields).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the sketch's notes are not JSON: {error}") from None
    lines = _MAGIC + _VERSION + b"\n" + header + b"\n"
    sums = np.ascontiguousarray(saved.sums, "<f8").data
    digest = hashlib.sha256(lines)
    digest.update(sums)
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:  # Name the caller's file, and not the draft.
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines([lines, sums, digest.digest()])
            file.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)  # Or a power cut could bring the old file back.
    finally:
        os.close(folder)


def read(path: Path) -> SketchState:
    """Read a sketch, refusing one that is damaged or from a later release."""
    with path.open("rb") as file:
        first = file.readline(64)
        if not first.startswith(_MAGIC):
            raise InputError(f"{path} is not a saved sketch")
        if (version := first[len(_MAGIC) :].strip()) != _VERSION:
            raise InputError(
                f"{path} is a sketch of version {version.decode(errors='replace')}. "
                "Upgrade jlstream to read it."
            )
        header, rest = file.readline(), memoryview(file.read())
    digest = hashlib.sha256(first + header)
    digest.update(rest[:-_DIGEST_BYTES])
    if digest.digest() != rest[-_DIGEST_BYTES:]:
        raise InputError(f"{path} is damaged or cut short: its checksum does not match")
    fields = json.loads(header)
    sums = np.frombuffer(rest[:-_DIGEST_BYTES], "<f8").astype(np.float64)
    return SketchState(
        **fields, sums=sums.reshape(-1, fields["columns"] + (fields["targets"] or 1))
    )
