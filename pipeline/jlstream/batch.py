"""The batch: what every source yields and every store or sink takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import orjson

from jlstream.arrays import Matrix
from jlstream.errors import InputError
from jlstream.limits import MAX_ID_BYTES, MAX_PAYLOAD_DEPTH, MAX_RECORD_BYTES

Id = str | int
"""7 and "7" name one point, since a Kafka key has no type: `str(id)` is the identity."""

Payload = dict[str, Any]


class Action(IntEnum):
    """What a record does to its id."""

    UPSERT = 0
    DELETE = 1
    KEEP_VECTOR = 2
    """Replace the payload of a stored point, and keep its vector."""
    TRUNCATE = 3
    """Delete every point. The id is ignored."""


WHOLE_PAYLOAD = ("",)
"""As the unchanged fields: all of them. No column has this name."""

_CLOCK_SLACK_MS = 60_000  # A snapshot's rows bear Connect's time, and changes the database's.


class LogPlace(NamedTuple):
    """Where and when PostgreSQL logged a change."""

    lsn: int
    time_ms: int

    def follows(self, other: "LogPlace") -> bool:
        """Tell whether `other` came no later. A database that was made anew starts its log anew."""
        return other.lsn <= self.lsn and other.time_ms <= self.time_ms + _CLOCK_SLACK_MS


@dataclass(frozen=True)
class RowChange:
    """What a table's change event says beyond its action. `RowCompleter` acts on it."""

    action: Action
    unchanged: tuple[str, ...] = ()
    """The fields that the payload lacks because they are as before."""
    null_vector: bool = False
    """The row is there, so even a DELETE has a payload."""
    knows_old_row: bool = False
    key_change: str | None = None
    """The name that both halves of a change of key share. Empty if the event gives none."""
    place: LogPlace | None = None
    """Of a truncate."""


@dataclass(frozen=True)
class Rejected:
    """A record that was not stored, with what is needed to replay it."""

    place: str
    """Such as "vectors.jsonl:12" or "embeddings[3]@1042"."""
    cause: str
    value: bytes | None = None
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes | None]] = ()
    origin: tuple[str, int, int] | None = None
    """Topic, partition and offset, for a Kafka record."""


@dataclass(frozen=True)
class Batch:
    """Checked records in stream order. `ids`, `vectors`, `payloads` and `actions` are parallel."""

    ids: Sequence[Id]
    vectors: Matrix
    """Finite, shape (len(ids), width). Only the rows of upserts are read."""
    payloads: Sequence[bytes | None] | None = None
    """JSON objects, as `encode_payload` gives them. None when no record has one."""
    actions: Sequence[Action] | None = None
    """None when every record is an upsert."""
    rejected: Sequence[Rejected] = ()
    if_absent: Mapping[int, Rejected] = field(default_factory=dict)
    """For the index of each record that builds on a stored one: its rejection, should none be."""
    changes: Mapping[int, RowChange] = field(default_factory=dict)
    """By index, for the records that are only part of a row."""
    positions: Mapping[str, Any] = field(default_factory=dict)
    """Where each source stands after this batch, as JSON values. They commit with the data."""
    projected: bool = False
    """The vectors have been through the store's own map already."""

    def __len__(self) -> int:
        return len(self.ids)


def check_id(value: object) -> Id:
    """Return `value` if it can name a point."""
    if isinstance(value, str):
        try:
            size = len(value) if value.isascii() else len(value.encode())
        except UnicodeEncodeError:
            raise InputError(f"the id {value[:40]!r} is not valid Unicode") from None
        if size == 0:
            raise InputError("the id is empty")
        if size > MAX_ID_BYTES:
            raise InputError(f"the id has {size} bytes, above the limit of {MAX_ID_BYTES}")
        return str.__str__(value)  # A subclass, such as an enum, may print as something else.
    if isinstance(value, int) and not isinstance(value, bool):
        if not -(1 << 63) <= value < 1 << 64:
            raise InputError("the id is an integer beyond 64 bits; send it as a string")
        return int(value)
    raise InputError(f"the id is {value!r:.40}, expected a string or an integer")


def encode_payload(payload: object) -> bytes | None:
    """Return a payload as JSON, or None for no payload."""
    if payload is None:
        return None
    if not isinstance(payload, dict):
        raise InputError(f"the payload is {payload!r:.40}, expected an object")
    try:
        text = orjson.dumps(payload, option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError as error:
        raise InputError(f"the payload is not JSON: {error}") from None
    if len(text) > MAX_RECORD_BYTES:
        raise InputError(
            f"the payload has {len(text)} bytes, above the limit of {MAX_RECORD_BYTES}"
        )
    brackets = text.count(b"{") + text.count(b"[")
    if brackets > MAX_PAYLOAD_DEPTH and _depth(payload) > MAX_PAYLOAD_DEPTH:
        raise InputError(f"the payload nests deeper than the limit of {MAX_PAYLOAD_DEPTH} levels")
    return text


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list | tuple):
        return 0
    return 1 + max(map(_depth, value), default=0)
