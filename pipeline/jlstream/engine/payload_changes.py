"""Merging into a payload and removing from it, at a key's path, as Qdrant does.

Each function may alter the value that it is given.
"""

from collections.abc import Sequence
from typing import Any

import orjson

from jlstream.batch import Payload
from jlstream.errors import InputError
from jlstream.index.filters.paths import Step, reached_by
from jlstream.limits import MAX_RECORD_BYTES


def merged(into: Payload, values: Payload, path: Sequence[Step] = ()) -> Payload:
    """Set `values` in what `path` reaches. A null removes its key.

    What lies on the way gives place to the object or array that the path needs. Arrays never grow.
    """
    if None in path:  # Each item gets a copy, so a small request could make a payload of any size.
        last = max(at for at, step in enumerate(path) if step is None) + 1
        copies = len(reached_by(path[:last], [into]))
        if copies * len(orjson.dumps([values, *path[last:]])) > MAX_RECORD_BYTES:
            raise InputError(
                f"the values, set in each of {copies} items, would take the payload above the "
                f"limit of {MAX_RECORD_BYTES} bytes"
            )
    changed: Payload = _merged(into, values, path)
    return changed


def _merged(into: Any, values: Payload, path: Sequence[Step]) -> Any:
    if not path:
        both = (into if isinstance(into, dict) else {}) | values
        return {key: item for key, item in both.items() if item is not None or key not in values}
    step, rest = path[0], path[1:]
    if isinstance(step, str):
        into = into if isinstance(into, dict) else {}
        return into | {step: _merged(into.get(step), values, rest)}
    return [
        _merged(item, values, rest) if step in (None, at) else item
        for at, item in enumerate(into if isinstance(into, list) else ())
    ]


def without(payload: Payload, paths: Sequence[Sequence[Step]]) -> Payload:
    """Remove what `paths` reach. A final `[]` empties its array, and a final `[0]` does nothing."""
    for path in paths:
        _remove(payload, path)
    return payload


def _remove(value: Any, path: Sequence[Step]) -> None:
    step, rest = path[0], path[1:]
    if isinstance(step, str):
        if isinstance(value, dict) and step in value:
            if rest:
                _remove(value[step], rest)
            else:
                del value[step]
    elif isinstance(value, list):
        if rest:
            for item in value if step is None else value[step : step + 1]:
                _remove(item, rest)
        elif step is None:
            value.clear()
