"""NumPy's .npy, read a few rows at a time from a file, a pipe or an archive."""

import math
import shutil
import tempfile
import warnings
from contextlib import ExitStack
from io import BytesIO
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jlstream.errors import InputError

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_000  # NumPy's own default for `max_header_size`.


class NpyArray:
    """An array whose rows are asked for in order, as `array[start:stop]`."""

    def __init__(self, file: IO[bytes], cleanup: ExitStack, *, on_disk: bool) -> None:
        self.shape, self._by_column, self.dtype = _read_header(file)
        self._file = file
        self._cleanup = cleanup
        self._on_disk = on_disk
        self._start = file.tell() if on_disk else 0

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if self.dtype.hasobject:
            raise InputError(
                "the array holds pickled objects, which are never loaded; "
                "save it with np.stack(rows), or astype(str) for ids"
            )
        shape = (rows.stop - rows.start, *self.shape[1:])
        if self._by_column and len(shape) > 1:
            return self._gather(rows.start, shape)
        block = np.empty(shape, self.dtype)
        self._fill(block)
        return block

    def _gather(self, first_row: int, shape: tuple[int, ...]) -> NDArray[Any]:
        if not self._on_disk:
            copy = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self._file, copy)
            self._file, self._on_disk = copy, True
        columns = np.empty((math.prod(shape[1:]), shape[0]), self.dtype)
        for index, column in enumerate(columns):
            self._file.seek(self._start + (index * self.shape[0] + first_row) * self.dtype.itemsize)
            self._fill(column)
        return columns.T.reshape(shape, order="F")

    def _fill(self, block: NDArray[Any]) -> None:
        if fill(self._file, block) < block.nbytes:
            raise InputError(f"the file is cut short of the shape {self.shape} in its header")


def fill(file: IO[bytes], block: NDArray[Any]) -> int:
    """Read into an array until it is full or the file ends. Return the number of bytes read."""
    return int(file.readinto(block.reshape(-1).view(np.uint8)))  # type: ignore[attr-defined]


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    start = file.read(8)
    if len(start) < 8 or not start.startswith(MAGIC):
        raise InputError("this is not a .npy array: it lacks NumPy's signature")
    old = start[6] == 1
    length = file.read(2 if old else 4)
    if (size := int.from_bytes(length, "little")) > _MAX_HEADER_BYTES:
        raise InputError(f"the .npy header claims {size} bytes; the file is damaged")
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    header = BytesIO(length + file.read(size))
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, by_column, dtype = read(header)
    except Exception:  # NumPy passes on whatever Python's own parser raises.
        raise InputError("the .npy header is damaged") from None
    if not all(type(side) is int and 0 <= side < 1 << 48 for side in shape):
        raise InputError("the .npy header is damaged: its shape is impossible")
    return shape, by_column, dtype
