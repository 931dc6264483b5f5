"""The form of a dead letter: Kafka Connect's headers, and a line of JSON."""

import base64
import binascii
from datetime import UTC, datetime

import orjson

from jlstream.batch import Rejected
from jlstream.errors import InputError
from jlstream.kafka.interface import Headers

_PREFIX = "__connect.errors."
_ORIGIN = ("topic", "partition", "offset")


def error_headers(record: Rejected) -> Headers:
    """Return a record's own headers, and then those that say where and why it was rejected."""
    facts = {
        **dict(zip(_ORIGIN, record.origin or (), strict=False)),
        "connector.name": "jlstream",
        "task.id": 0,
        "stage": "VALUE_CONVERTER",
        "class.name": "jlstream",
        "exception.class.name": "jlstream.errors.InputError",
        "exception.message": record.cause,
    }
    added = [(_PREFIX + name, _printable(str(fact)).encode()) for name, fact in facts.items()]
    return [*own_headers(record.headers), *added]


def own_headers(headers: Headers) -> Headers:
    """Return the headers that a record had before it was rejected."""
    return [header for header in headers if not header[0].startswith(_PREFIX)]


def origin_of(headers: Headers) -> tuple[str, int, int] | None:
    """Return the topic, partition and offset that a dead letter came from, if it names them."""
    named = dict(headers)
    topic, partition, offset = (named.get(_PREFIX + name) or b"" for name in _ORIGIN)
    try:
        return topic.decode(), int(partition), int(offset)
    except ValueError:
        return None


def to_line(record: Rejected, commit: str | None = None) -> bytes:
    """Return a letter as a line. Bytes are a string if they are UTF-8, else {"base64": ...}."""
    letter = {
        **({"commit": commit} if commit else {}),
        "place": _printable(record.place),
        "cause": _printable(record.cause),
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "key": _from_bytes(record.key),
        "value": _from_bytes(record.value),
        "headers": {name: _from_bytes(value) for name, value in error_headers(record)},
    }
    return orjson.dumps(letter, option=orjson.OPT_APPEND_NEWLINE)


def line_start(commit: str) -> bytes:
    """Return how every line written with this `commit` begins."""
    return orjson.dumps({"commit": commit})[:-1]


def from_line(line: str) -> Rejected:
    """Read a line back. A value that was mended by hand may be a JSON object in place of text."""
    try:
        letter = orjson.loads(line)
        headers = [(name, _to_bytes(value)) for name, value in letter.get("headers", {}).items()]
        value, key = _to_bytes(letter["value"]), _to_bytes(letter.get("key"))
        place, cause = str(letter["place"]), str(letter.get("cause"))
    except (orjson.JSONDecodeError, binascii.Error, AttributeError, KeyError, TypeError):
        raise InputError("the line is not a dead letter: JSON with `place` and `value`") from None
    return Rejected(place, cause, value, key, own_headers(headers), origin_of(headers))


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()  # A file's name may be any bytes.


def _from_bytes(content: bytes | None) -> object:
    if content is None:
        return None
    try:
        return content.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(content).decode()}


def _to_bytes(content: object) -> bytes | None:
    if content is None:
        return None
    if isinstance(content, str):
        return content.encode()
    if isinstance(content, dict) and content.keys() == {"base64"}:
        return base64.b64decode(content["base64"], validate=True)
    return orjson.dumps(content)
