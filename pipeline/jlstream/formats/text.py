"""Text in any encoding and with any line ends, as lines of UTF-8."""

import codecs
import re
from collections.abc import Iterator
from io import BytesIO
from itertools import chain

from jlstream.errors import InputError
from jlstream.formats.input_stream import PAUSE, InputStream
from jlstream.limits import MAX_RECORD_BYTES

Line = tuple[int, bytes]
"""A number counted from 1, and the text."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LINE_END = re.compile(rb"\r{0,2}\n|\r(?=\r?[^\r\n]|\r\r)")
_HOPELESS_BYTES = 8 * MAX_RECORD_BYTES  # A long line is skipped, but an endless one must stop.


def find_encoding(head: bytes, stated: str | None) -> str:
    """Return the encoding that a mark declares, else the stated one, else UTF-16 or UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return codecs.lookup(stated).name
    even, odd = head[0:256:2], head[1:256:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) <= len(even) / 8:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) <= len(odd) / 8:
        return "utf-16-be"
    return "utf-8"


def text_head(source: InputStream, stated: str | None) -> str:
    """Return the start of the text, for telling its format."""
    encoding = find_encoding(source.head, stated)
    text = source.head[: 1 << 18].decode(encoding, errors="replace")
    return text.lstrip("\ufeff \t\r\n").removesuffix("\ufffd")  # It may end inside a character.


def utf8_blocks(source: InputStream, stated: str | None) -> Iterator[bytes]:
    """Yield the text as UTF-8, and pauses. UTF-8 itself passes unchecked, for its reader to do."""
    encoding = find_encoding(source.head, stated)
    blocks = source.blocks()
    if encoding in ("utf-8", "utf-8-sig"):
        yield next(blocks).removeprefix(codecs.BOM_UTF8)
        yield from blocks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in blocks:
            if (text := decoder.decode(block).encode()) or block == PAUSE:
                yield text
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise InputError(
            f"the text is not {encoding} ({reason}); set encoding to the file's"
        ) from None


def lines(blocks: Iterator[bytes]) -> Iterator[Line | None]:
    """Yield each line with its end, and None for a pause.

    A line above the record limit is cut just past the limit, so that its reader refuses it.
    """
    number, size = 1, 0
    start: list[bytes] = []
    for block in _with_line_feeds(blocks):
        if block == PAUSE:
            yield None
            continue
        if not size and len(block) > 4096 and block.isspace():  # Only a bomb has so many.
            number += block.count(b"\n")
            continue
        pieces = BytesIO(block).readlines()
        rest = b"" if block.endswith(b"\n") else pieces.pop()
        if pieces:
            pieces[0] = b"".join([*start, pieces[0]])
            yield from enumerate(pieces, number)
            number, start, size = number + len(pieces), [], 0
        if size <= MAX_RECORD_BYTES:
            start.append(rest)
        size += len(rest)
        if size > _HOPELESS_BYTES:
            raise InputError(f"line {number} is far above the limit of {MAX_RECORD_BYTES} bytes")
    if size:
        yield number, b"".join(start)


def _with_line_feeds(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Turn the lone carriage returns of Excel for Mac into line feeds."""
    held = b""
    for block in blocks:
        text = held + block
        if (b"\n" in text or b"\r" in text) and (first := _LINE_END.search(text)):
            lone = first[0] == b"\r"
            for part in chain([text], blocks):
                yield part.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if lone else part
            return
        held = text[len(text.rstrip(b"\r")) :]  # The next block tells which end this is.
        if len(text) > len(held) or block == PAUSE:
            yield text.removesuffix(held)
