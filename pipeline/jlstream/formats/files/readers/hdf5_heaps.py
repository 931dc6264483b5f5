"""A check of the heaps in which HDF5 keeps text, made as its library reads them.

The library walks a heap by the sizes of its objects, and never ends if one of them is zero. An
interrupted copy that leaves zeros at the end of a file does just that.
"""

import io
import os
from typing import IO, TYPE_CHECKING

from jlstream.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_SIGNATURE = b"GCOL\x01\0\0\0"
_HEADER_BYTES = 16
"""Of a heap and of each object in it. Its size starts at byte 8, and may have only 4 bytes."""


class HeapCheckedFile(io.RawIOBase):
    """A seekable file whose reading raises InputError at the start of a damaged heap."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        start = self._file.tell()
        count = int(self._file.readinto(buffer))  # type: ignore[attr-defined]
        if memoryview(buffer).cast("B")[: min(count, len(_SIGNATURE))] == _SIGNATURE:
            self._check_heap(start)
            self._file.seek(start + count)
        return count

    def _check_heap(self, start: int) -> None:
        at, end = start + _HEADER_BYTES, start + self._header(start)[1]
        while at + _HEADER_BYTES <= end:
            index, size = self._header(at)
            # Object 0 is the free space, whose size counts its header. Others are padded to 8.
            step = _HEADER_BYTES + size + -size % 8 if index else size
            if not 0 < step <= end - at:
                raise InputError(
                    f"the HDF5 file is damaged (a heap of text is broken at byte {at})"
                )
            at += step

    def _header(self, at: int) -> tuple[int, int]:
        self._file.seek(at)
        header = self._file.read(_HEADER_BYTES)
        return int.from_bytes(header[:2], "little"), int.from_bytes(header[8:12], "little")
