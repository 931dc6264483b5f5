"""One JSON object that is too large to parse at once, such as a whole collection from Chroma.

Its large objects and arrays hold only where their members lie in the file, and parse one when it
is asked for.
"""

import mmap
import re
from collections.abc import Iterator
from typing import Any

import orjson

from jlstream.errors import InputError
from jlstream.formats.input_stream import InputStream
from jlstream.formats.records.documents import check_size, parse_slowly
from jlstream.limits import MAX_RECORD_BYTES

STRING = rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"'
TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|' + STRING + rb")*+", re.DOTALL)
_SCALAR = re.compile(STRING + rb'|[^\s",\[\]{}]++', re.DOTALL)
_KEY = re.compile(rb"(" + STRING + rb")\s*+:\s*+", re.DOTALL)
_SPACE = re.compile(rb"(?:\xef\xbb\xbf)?\s*+")
_WHOLE_BYTES = MAX_RECORD_BYTES  # A file up to this size is read as one record is.
_PARSED_BYTES = 1 << 20  # A choice: as Python's objects, so much takes about 8 MB.
_BYTES_A_RECORD = 32  # The least that a file has, so that its spans cannot far outweigh it.

Span = tuple[int, int]


def large_object(source: InputStream) -> "SpanObject | None":
    """Return the object that a plain file is, if that is above the limit of a record."""
    if not source.is_plain_file or source.status.st_size <= _WHOLE_BYTES:
        return None
    text = mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ)
    start = _skip(text, 0)
    if text[start : start + 1] != b"{":
        return None
    try:
        stop = _end(text, start)
    except InputError:
        return None  # Such as JSON Lines whose first is broken.
    return SpanObject(text, (start, stop)) if _skip(text, stop) == len(text) else None


def dump(item: Any) -> bytes:
    """Return as JSON a record that is made of such an object's members."""
    try:
        return orjson.dumps(item, _raw, orjson.OPT_PASSTHROUGH_SUBCLASS)
    except TypeError as error:
        raise InputError(f"a record cannot be read: {error.__cause__ or error}") from None


def _raw(value: "SpanObject | SpanArray") -> orjson.Fragment:
    start, stop = value.span
    check_size(text := value.text[start : min(stop, start + MAX_RECORD_BYTES + 1)])
    return orjson.Fragment(text)


class SpanObject(dict[str, Any]):
    """Stores spans, and gives values. It is a dict so as to pass for any other JSON object."""

    def __init__(self, text: mmap.mmap, span: Span) -> None:
        super().__init__(_members(text, span[0]))
        self.text, self.span = text, span

    def __getitem__(self, name: str) -> Any:
        held = super().__getitem__(name)
        value = _value(self.text, held) if isinstance(held, tuple) else held
        if isinstance(value, SpanObject | SpanArray):
            self[name] = value  # Finding its members took a pass over it.
        return value

    def __iter__(self) -> Iterator[str]:  # Without this, `**` would copy the spans.
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


class SpanArray(list[Any]):
    """The same for an array."""

    def __init__(self, text: mmap.mmap, span: Span) -> None:
        super().__init__(member for _, member in _members(text, span[0]))
        self.text, self.span = text, span

    def __getitem__(self, index: Any) -> Any:
        return _value(self.text, super().__getitem__(index))

    def __iter__(self) -> Iterator[Any]:
        return (_value(self.text, span) for span in super().__iter__())


def _value(text: mmap.mmap, span: Span) -> Any:
    start, stop = span
    if stop - start > _PARSED_BYTES and text[start] in b"[{":
        return (SpanObject if text[start] == ord("{") else SpanArray)(text, span)
    check_size(piece := text[start : min(stop, start + MAX_RECORD_BYTES + 1)])
    return parse_slowly(piece)


def _members(text: mmap.mmap, start: int) -> Iterator[tuple[str, Span]]:
    closing, at = b"}" if text[start] == ord("{") else b"]", _skip(text, start + 1)
    for _ in range(1 + len(text) // _BYTES_A_RECORD):
        if text[at : at + 1] == closing:
            return
        name = ""
        if closing == b"}":
            if not (key := _KEY.match(text, at)):
                raise _not_json(at)
            name, at = parse_slowly(key[1]), key.end()
        yield name, (at, stop := _end(text, at))
        if text[(at := _skip(text, stop)) : at + 1] == b",":
            at = _skip(text, at + 1)
        elif text[at : at + 1] != closing:
            raise _not_json(at)
    raise InputError(f"the record is longer than the limit of {MAX_RECORD_BYTES} bytes")


def _end(text: mmap.mmap, at: int) -> int:
    """Return where the value that starts here ends."""
    if scalar := _SCALAR.match(text, at):
        return scalar.end()
    depth = 0
    while (mark := text[at : at + 1]) and mark in (b"[{]}" if depth else b"[{"):
        depth += 1 if mark in b"[{" else -1
        if not depth:
            return at + 1
        at = found.end() if (found := TO_BRACKET.match(text, at + 1)) else at + 1
    raise _not_json(at)


def _skip(text: mmap.mmap, at: int) -> int:
    return found.end() if (found := _SPACE.match(text, at)) else at


def _not_json(at: int) -> InputError:
    return InputError(f"not JSON at byte {at}")
