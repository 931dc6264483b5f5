"""A file or a pipe as blocks of bytes, unpacked if it is gzipped."""

import io
import os
import select
import stat
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

from jlstream.errors import InputError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

PAUSE = b""
"""In place of a block: a pipe has nothing more for now, so pass on what has come."""

_BLOCK_BYTES = 1 << 20
_LINGER_SECONDS = 0.003  # A gap this long ends a burst, so a lone record is passed on at once.
_IDLE_SECONDS = 0.2  # How often a silent pipe lets its reader see whether to stop.
_LONGEST_WAIT_SECONDS = 0.1  # A steady trickle has no gap, and is passed on this often.
_GZIP = b"\x1f\x8b"


class InputStream:
    """An open input. Call `start` until it is true; then read it once, in one of three ways."""

    def __init__(self, name: str, file: IO[bytes], cleanup: ExitStack, *, is_stdin: bool) -> None:
        self.name = name
        self.status = os.fstat(file.fileno())
        self.is_file = stat.S_ISREG(self.status.st_mode) and not is_stdin
        self.head = b""
        """The first bytes, unpacked."""
        self.bytes_read = 0
        self._file = file
        self._cleanup = cleanup
        self._packed = False
        self._copy: IO[bytes] | None = None
        self._blocks = self._read_file() if self.is_file else self._read_pipe()

    def start(self) -> bool:
        """Read enough to tell the format. Return False if a pipe has not sent that yet."""
        try:
            return self._read_head()
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _read_head(self) -> bool:
        for block in self._blocks:
            self.head += block
            if self.head.startswith(_GZIP) and not self._packed:
                self._blocks = self._unpack(chain([self.head], self._blocks))
                self.head, self._packed = b"", True
                return self._read_head()
            if len(self.head) >= 16 or (block == PAUSE and b"\n" in self.head):
                break
            if block == PAUSE:
                return False
        return True

    def blocks(self) -> Iterator[bytes]:
        """Yield the content, and pauses."""
        return chain([self.head], self._blocks)

    def stream(self) -> IO[bytes]:
        """Return the content to be read from start to end."""
        if self.is_plain_file:
            return self.seekable()
        return io.BufferedReader(_BlockReader(self.blocks()))

    def seekable(self) -> IO[bytes]:
        """Return the content to be read in any order. A pipe's is copied to a temporary file."""
        if self._packed:
            raise InputError("this format cannot be read gzipped; unpack the file first")
        if not self.is_file and self._copy is None:
            self._copy = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._copy.writelines(self.blocks())
        file = self._copy or self._file
        file.seek(0)
        return file

    @property
    def is_plain_file(self) -> bool:
        """Whether the content is a file's own bytes."""
        return self.is_file and not self._packed

    def fileno(self) -> int:
        """Return the descriptor, by which a plain file may be mapped."""
        return self._file.fileno()

    def _read_file(self) -> Iterator[bytes]:
        while block := self._file.read(_BLOCK_BYTES):
            self.bytes_read += len(block)
            yield block

    def _read_pipe(self) -> Iterator[bytes]:
        poll = select.poll()
        poll.register(self._file, select.POLLIN)
        wait, since = _IDLE_SECONDS, time.monotonic()
        while True:
            if ready := poll.poll(1000 * wait):
                if not (block := os.read(self._file.fileno(), _BLOCK_BYTES)):
                    return
                self.bytes_read += len(block)
                yield block
            wait = _LINGER_SECONDS if ready else _IDLE_SECONDS
            if not ready or time.monotonic() - since > _LONGEST_WAIT_SECONDS:
                yield PAUSE
                since = time.monotonic()

    def _unpack(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        member = None
        for block in blocks:
            if block == PAUSE:
                yield PAUSE
            while block := block if member else block.lstrip(b"\0"):  # Members may be padded.
                member = member or zlib.decompressobj(wbits=31)
                try:
                    while text := member.decompress(block, _BLOCK_BYTES):
                        yield text
                        if member.eof:
                            break
                        block = member.unconsumed_tail
                except zlib.error as error:
                    raise InputError(f"the gzip data is damaged ({error})") from None
                block, member = (member.unused_data, None) if member.eof else (b"", member)
        if member:
            raise InputError("the gzip data ends early; the file is cut short")


@contextmanager
def open_input(path: Path | str) -> Iterator[InputStream]:
    """Open a file, a named pipe, or standard input for "-"."""
    with ExitStack() as cleanup:
        if str(path) == "-":
            yield InputStream("stdin", sys.stdin.buffer, cleanup, is_stdin=True)
            return
        name = os.fsencode(path).decode(errors="backslashreplace")
        try:
            file = cleanup.enter_context(Path(path).open("rb"))
        except OSError as error:
            raise InputError(f"{name}: {error.strerror}") from None
        yield InputStream(name, file, cleanup, is_stdin=str(path) == "/dev/stdin")


class _BlockReader(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self._left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        target = memoryview(buffer).cast("B")
        self._left = self._left or memoryview(next(self._blocks, b""))
        size = min(len(target), len(self._left))
        target[:size] = self._left[:size]
        self._left = self._left[size:]
        return size
