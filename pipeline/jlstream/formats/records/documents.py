"""JSON text to documents whose numbers stay in simdjson's memory until they are wanted."""

import json
from typing import Any

import simdjson

from jlstream.errors import InputError
from jlstream.limits import MAX_PAYLOAD_DEPTH, MAX_RECORD_BYTES

OBJECTS = (simdjson.Object, dict)
ARRAYS = (simdjson.Array, list)


class DocumentParser:
    """Parses one document at a time, on one thread."""

    def __init__(self) -> None:
        self._parser = simdjson.Parser()

    def parse(self, text: bytes) -> Any:
        """Return the document, as simdjson's proxies or as dicts and lists."""
        check_size(text)
        try:
            return self._parser.parse(text)
        except ValueError:
            pass
        except RuntimeError:  # An integer beyond 64 bits, or an earlier document is still held.
            self._parser = simdjson.Parser()
        return parse_slowly(text)


def check_size(value: bytes) -> None:
    """Refuse a record above the limit."""
    if len(value) > MAX_RECORD_BYTES:
        raise InputError(f"the record is longer than the limit of {MAX_RECORD_BYTES} bytes")


def parse_slowly(text: bytes | str) -> Any:
    """Parse with `json`, which takes NaN and long integers, and says where a fault is."""
    if not text.strip():
        raise InputError("the value is empty")
    try:
        return json.loads(text.decode("utf-8-sig") if isinstance(text, bytes) else text)
    except UnicodeDecodeError as error:
        raise InputError(
            f"not UTF-8 at byte {error.start}; check the source's format and encoding"
        ) from None
    except json.JSONDecodeError as error:
        raise InputError(f"not JSON: {error.msg} (character {error.pos + 1})") from None
    except RecursionError:
        raise InputError(
            f"the record nests deeper than the limit of {MAX_PAYLOAD_DEPTH} levels"
        ) from None
    except ValueError:
        raise InputError("the record holds an integer of thousands of digits") from None


def thaw(value: Any) -> Any:
    """Return part of a document as ordinary Python values."""
    if isinstance(value, simdjson.Object):
        return value.as_dict()
    if isinstance(value, simdjson.Array):
        return value.as_list()
    return value


def describe(value: Any) -> str:
    """Show a value briefly in a message, as JSON spells it."""
    if isinstance(value, OBJECTS):
        return "an object"
    if isinstance(value, ARRAYS):
        return "an array"
    if value is None or isinstance(value, bool | float):
        return json.dumps(value)
    return repr(value[:40]) if isinstance(value, str | bytes) else f"{value!s:.40}"


def may_nest(text: bytes) -> bool:
    """Tell whether an array may lie directly inside another, where simdjson would flatten it.

    In an array of numbers it cannot, if a quote or a closing bracket lies between each opening
    bracket and the next. Looking costs one memchr pass.
    """
    last = text.find(b"[")
    while (at := text.find(b"[", last + 1)) > 0:
        if text.rfind(b'"', last, at) < 0 and text.rfind(b"]", last, at) < 0:
            return True
        last = at
    return False
