"""Find each vector's label in its payload."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson

from jlstream.errors import OptionError


@dataclass(frozen=True)
class PayloadLabels:
    """A label or None for each vector, and the payload field that they came from."""

    field: str | None
    values: list[str | None]


def find_labels(payloads: Sequence[bytes | None], field: str | None) -> PayloadLabels:
    """Read `field`. With none named, take the only field whose values sort vectors into classes."""
    objects = [orjson.loads(payload or b"{}") for payload in payloads]
    names = list(dict.fromkeys(name for payload in objects for name in payload))[:100]
    if field is not None:
        labels = _read(objects, field)
        if all(value is None for value in labels.values):
            known = f"Use one of: {', '.join(map(repr, names))}." if names else "Leave it out."
            raise OptionError("--label", f"is {field!r}, but no vector has such a label. {known}")
        return labels
    found = [labels for name in names if _has_classes(labels := _read(objects, name))]
    return found[0] if len(found) == 1 else PayloadLabels(None, [None] * len(objects))


def _read(objects: list[dict[str, Any]], field: str) -> PayloadLabels:
    return PayloadLabels(field, [_text(_at(payload, field)) for payload in objects])


def _at(payload: Any, path: str) -> Any:
    if path in payload:
        return payload[path]
    for step in path.split("."):
        payload = payload.get(step) if isinstance(payload, dict) else None
    return payload


def _text(value: object) -> str | None:
    if value is None or value == "" or isinstance(value, dict | list):
        return None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else str(value).lower()


def _has_classes(labels: PayloadLabels) -> bool:
    given = [value for value in labels.values if value is not None]
    return 2 <= len(set(given)) <= len(given) // 2
