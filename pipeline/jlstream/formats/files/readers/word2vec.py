"""word2vec's binary form: a line with the count and the length, then each word and its floats."""

import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext, RowChunk, spans
from jlstream.formats.csv.reader import read_csv
from jlstream.formats.files.readers.typed_rows import TypedRows
from jlstream.formats.raw_batch import rows_per_batch
from jlstream.formats.records.ids import typed
from jlstream.limits import MAX_ID_BYTES

_COUNT_LINE = re.compile(rb"([0-9]{1,12}) ([0-9]{1,9}) ?\n")
_TEXT_ROW = re.compile(rb"[^\n]*? [-+0-9.eE ]{3,}\r?(?:\n|$)")
_NO_TEXT = re.compile(r"[\0-\x08\x0e-\x19\ufffd]")


def is_binary(head: bytes) -> bool:
    """Tell the binary form, by its first bytes, from the text that has the same first line."""
    if not (found := _COUNT_LINE.match(head)):
        return False
    rest = head[found.end() : found.end() + (1 << 16)]
    values = rest.partition(b" ")[2][: 4 * int(found[2])]
    text_row = _TEXT_ROW.match(rest)
    if text_row and len(text_row[0].split()) > int(found[2]):
        return False
    return bool(_NO_TEXT.search(values.decode(errors="replace")))


def read_word2vec(context: ReadContext) -> Iterator[RowChunk]:
    """Yield the words as ids. The text form is a table, and is read as one."""
    head = context.source.head
    if not (found := _COUNT_LINE.match(head)) or not is_binary(head):
        yield from read_csv(context)
        return
    total, width = int(found[1]), int(found[2])
    context.check_width(width)
    context.reading.id, context.reading.vector = ["word"], ["values"]
    file = context.source.stream()
    file.readline()
    for start, stop in spans(total, rows_per_batch(4 * width), context.cut):
        words, values = [], []
        for row in range(start, stop):
            words.append(_word(file, row, context.options.encoding or "utf-8"))
            values.append(file.read(4 * width))
            if len(values[-1]) < 4 * width:
                raise InputError(f"the file is cut short at word {row} of {total}")
        matrix = np.frombuffer(b"".join(values), "<f4").reshape(-1, width)
        yield TypedRows(context.source.name, start, matrix, words).chunk(stop / total)
    if file.read(2).strip():
        raise InputError(f"more follows the {total} words that its first line counts")


def _word(file: IO[bytes], row: int, encoding: str) -> str | int:
    word = bytearray()
    while (byte := file.read(1)) not in (b" ", b""):
        word += byte
        if len(word) > MAX_ID_BYTES + 1:
            raise InputError(
                f"word {row} is above the limit of {MAX_ID_BYTES} bytes; is it damaged?"
            )
    try:  # The C tool ends each row with a line feed, and may cut a word inside a character.
        return typed(word.lstrip(b"\n").decode(encoding, "surrogateescape"))
    except UnicodeError:
        raise InputError(f"word {row} is not {encoding}") from None
