"""What Debezium sends for a large column that PostgreSQL left out of an update."""

import base64
from typing import Any

from jlstream.formats.records.documents import ARRAYS, thaw

UNAVAILABLE = "__debezium_unavailable_value"
_BYTES = UNAVAILABLE.encode()
# It is spelled in the column's own type.
_TEXTS = (
    UNAVAILABLE,
    _BYTES,
    base64.b64encode(_BYTES).decode(),
    f'{{"{UNAVAILABLE}":"{UNAVAILABLE}"}}',  # hstore
)
_ARRAYS = (
    [UNAVAILABLE],
    list(_BYTES),
    ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"],
)  # The last: uuid[]


def is_unavailable(value: Any) -> bool:
    """Tell whether a value stands for one that did not change."""
    if isinstance(value, str | bytes):
        return value in _TEXTS
    if isinstance(value, ARRAYS):
        return len(value) in (1, len(UNAVAILABLE)) and thaw(value) in _ARRAYS
    return isinstance(value, dict) and UNAVAILABLE in value
