"""Keys that reach into a payload, in Qdrant's syntax: `a.b`, `a[].b`, `a[0]`, `"a.b"`."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from jlstream.errors import InputError
from jlstream.limits import MAX_PAYLOAD_DEPTH

Step = str | int | None
"""A field of an object, a place in an array, or None for every place."""

MAX_KEY_LENGTH = 1024

_PART = r'(?:"[^"]*"|[\w-]+)(?:\[[0-9]{0,18}\])*'
_KEY = re.compile(rf"{_PART}(?:\.{_PART})*")
_STEP = re.compile(r'"([^"]*)"|([\w-]+)|\[([0-9]*)\]')


def parse_path(key: object) -> tuple[Step, ...]:
    """Return the steps of `key`."""
    if not isinstance(key, str):
        raise InputError(f"the key is {key!r:.40}, expected a string")
    if len(key) > MAX_KEY_LENGTH:
        raise InputError(f"the key has {len(key)} characters, above the limit of {MAX_KEY_LENGTH}")
    return _steps(key)


@lru_cache(maxsize=256)
def _steps(key: str) -> tuple[Step, ...]:
    if not _KEY.fullmatch(key):
        raise InputError(
            f"the key {key!r:.60} is not a path such as a.b or a[].b; "
            "put a name with spaces or punctuation in double quotes"
        )
    steps: list[Step] = []
    for quoted, plain, place in (step.groups() for step in _STEP.finditer(key)):
        if place is None:
            steps.append(plain or quoted)
        else:
            steps.append(int(place) if place else None)
    if len(steps) > MAX_PAYLOAD_DEPTH:
        raise InputError(f"the key has {len(steps)} steps, above the limit of {MAX_PAYLOAD_DEPTH}")
    return tuple(steps)


def reached_by(path: Sequence[Step], payloads: Sequence[Any]) -> list[tuple[int, Any]]:
    """Return (row, value) for all that `path` reaches, by row."""
    reached = list(enumerate(payloads))
    for step in path:
        if isinstance(step, str):
            reached = [(row, at[step]) for row, at in reached if type(at) is dict and step in at]
        elif step is None:
            reached = [(row, item) for row, at in reached if type(at) is list for item in at]
        else:
            reached = [
                (row, at[step]) for row, at in reached if type(at) is list and step < len(at)
            ]
    return reached


def values_at(path: Sequence[Step], payloads: Sequence[Any]) -> list[tuple[int, Any]]:
    """As `reached_by`, but a final array gives its items."""
    reached = reached_by(path, payloads)
    return [(row, item) for row, at in reached for item in (at if type(at) is list else (at,))]
