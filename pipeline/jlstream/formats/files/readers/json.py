"""JSON Lines, a JSON array, and JSON values that span lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

from jlstream.batch import Rejected
from jlstream.errors import InputError
from jlstream.formats.chunks import ReadContext, RowChunk, groups
from jlstream.formats.files.readers.json_rows import number_fields, read_number_row
from jlstream.formats.files.readers.json_spans import STRING, TO_BRACKET, dump, large_object
from jlstream.formats.input_stream import PAUSE
from jlstream.formats.raw_batch import RawBatch, read_each
from jlstream.formats.records.documents import check_size, parse_slowly
from jlstream.formats.records.reader import RecordReader, item_fields
from jlstream.formats.records.record_lists import RecordList, find_records
from jlstream.formats.text import Line, lines, text_head, utf8_blocks
from jlstream.limits import MAX_RECORD_BYTES

Document = tuple[int | str, bytes]
"""Its line, or its place in a list of records; and its text."""

_ARRAY_OF_RECORDS = re.compile(r'\[\s*(?:[\[\]{"]|$)')
_TO_BRACKET_OR_COMMA = re.compile(rb'(?:[^"\[\]{},]++|' + STRING + rb")*+", re.DOTALL)
_LEAP_BYTES = 1 << 16  # Bounds each search for a mark that the text may not hold at all.
_TO_TOKEN_END = re.compile(r'"(?:[^"\\]|\\.)*+"|[\[\]{}]')


def read_json(context: ReadContext) -> Iterator[RowChunk]:
    """Yield chunks of documents. The text, not the file's name, tells how they are laid out."""
    reader = RecordReader(context.options)
    columns: list[str] | None = None
    for group in groups(_documents(context, reader), lambda line: len(line[1]), context):
        if context.all_numbers and columns is None and group:
            columns = number_fields(group[0][1], context.options)
        decode = partial(_decode, group, reader, columns, context)
        yield RowChunk(len(group), partial(_content, group), decode)


def _documents(context: ReadContext, reader: RecordReader) -> Iterator[Document | None]:
    options = context.options
    if (whole := large_object(context.source)) and (found := find_records(whole, options)):
        yield from _items(found, reader)
        return
    head = text_head(context.source, options.encoding)
    blocks = utf8_blocks(context.source, options.encoding)
    if _ARRAY_OF_RECORDS.match(head):
        yield from _scan(blocks, base=1)
        return
    documents = _scan(blocks, base=0) if _spans_lines(head) else _filled(lines(blocks))
    first = yield from _next(documents)
    if first and not context.all_numbers and (found := _keyed(first[1], reader, context)):
        # Where a second follows, the keys were the fields of a record.
        if not (second := (yield from _next(documents))):
            yield from _items(found, reader)
            return
        documents = chain([second], documents)
    yield from chain([first] if first else [], documents)


def _next(documents: Iterator[Line | None]) -> Generator[None, None, Line | None]:
    for document in documents:
        if document is not None:
            return document
        yield None
    return None


def _keyed(text: bytes, reader: RecordReader, context: ReadContext) -> RecordList | None:
    """Return the records of an object whose keys are ids, and which is no record itself."""
    with suppress(InputError):
        reader.read_json(text)
        return None
    with suppress(InputError):
        check_size(text)
        if isinstance(document := parse_slowly(text), dict):
            found = find_records(document, context.options)
            return found if found and found.keyed else None
    return None


def _items(found: RecordList, reader: RecordReader) -> Iterator[Document]:
    reader.begin_list(found)
    for number, item in enumerate(found.items):
        if isinstance(item, dict):
            item = {name: item[name] for name in item_fields(item, item)}
        yield f"item {number}", dump(item)


def _spans_lines(head: str) -> bool:
    """Tell an indented document from JSON Lines whose first line is broken."""
    first, _, rest = head.replace("\r", "\n").partition("\n")
    tokens = _TO_TOKEN_END.findall(first)
    unclosed = sum(token in "[{" for token in tokens) > sum(token in "]}" for token in tokens)
    if first.strip() in ("{", "["):
        return True
    return unclosed and bool(rest.strip()) and not rest.lstrip("\n").startswith(("{", "["))


def _filled(numbered: Iterator[Line | None]) -> Iterator[Line | None]:
    for line in numbered:
        if line is None:
            yield None
            continue
        text = line[1].rstrip(b"\r\n\x1a").removeprefix(codecs.BOM_UTF8)  # Joined files have more.
        if text and not text.isspace():
            yield line[0], text


def _scan(blocks: Iterator[bytes], base: int) -> Iterator[Line | None]:
    """Yield the values that lie `base` brackets deep, each with the line on which it starts."""
    text, at, depth, line = b"", 0, 0, 1
    for block in blocks:
        if block == PAUSE:
            yield None
        text, start = text + block, 0
        while True:
            if depth > base and text.endswith(b"[", 0, at):
                at = _past_numbers(text, at)
            skip = TO_BRACKET if depth > base else _TO_BRACKET_OR_COMMA
            at = match.end() if (match := skip.match(text, at)) else at
            mark = text[at : at + 1]
            if mark in (b"", b'"'):  # The block ends here, or inside this string.
                break
            at += 1
            before, depth = depth, depth + (mark in b"[{") - (mark in b"]}")
            if depth < 0:
                raise InputError(f"line {line}: not JSON: a bracket closes that was never opened")
            if min(before, depth) > base or before == base < depth:
                continue
            piece = text[start : at if before > base else at - 1]
            if value := piece.strip():
                yield line + piece.count(b"\n", 0, len(piece) - len(piece.lstrip())), value
            line, start = line + piece.count(b"\n"), at
        text, at = text[start:], at - start
        if len(text) > MAX_RECORD_BYTES:
            raise InputError(
                f"line {line}: a record is longer than the limit of {MAX_RECORD_BYTES} bytes"
            )
    if depth or text.strip(b" \t\r\n\x1a"):
        last = line + text.rstrip().count(b"\n")
        raise InputError(f"line {last}: not JSON: the text ends inside a value; is it cut short?")


def _past_numbers(text: bytes, at: int) -> int:
    """Leap towards the next bracket or quote by memchr, which outruns a pattern on numbers."""
    reach = min(len(text), at + _LEAP_BYTES)
    for mark in (b"[", b"]", b'"', b"{", b"}"):
        if (found := text.find(mark, at, reach)) >= 0:
            reach = found
    return reach


def _content(group: list[Document]) -> bytes:
    return b"\n".join([*(text for _, text in group), b""])


def _decode(
    group: list[Document], reader: RecordReader, columns: list[str] | None, context: ReadContext
) -> RawBatch:
    def reject(index: int, cause: str) -> Rejected:
        place, text = group[index]
        whole = len(text) <= MAX_RECORD_BYTES
        return Rejected(f"{context.source.name}:{place}", cause, text if whole else text[:1024])

    read = partial(read_number_row, columns) if columns else reader.read_json
    raw = read_each([text for _, text in group], read, reject)
    raw.columns = columns or None
    reading = context.reading
    reading.id, reading.vector, reading.payload = reader.fields_read()
    return raw
