"""Rows of a table that are no points, which a store holds for the events still to come.

They are JSON values that commit with the batch, under three kinds of name:

- `row:#ID` has no vector yet, or waits for the other half of its change of key;
- `left:CHANGE` is a row as it was when its key changed;
- `awaits:CHANGE` names the row that waits for that.
"""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlstream.arrays import Vector
from jlstream.batch import WHOLE_PAYLOAD, Payload
from jlstream.engine import Engine
from jlstream.store.sqlite.entries import HELD, LAST


@dataclass(frozen=True)
class TableRow:
    """A row, as far as the events have told it."""

    payload: Payload | None = None
    vector: Vector | None = None
    stored: bool = False
    """Its vector is the one that the store has under its id."""
    vector_unknown: bool = False
    unknown_fields: tuple[str, ...] = ()
    awaits: str | None = None
    """The change of key whose other half may tell what is unknown."""

    @property
    def whole(self) -> bool:
        """Whether nothing is unknown."""
        return not (self.vector_unknown or self.unknown_fields)

    def over(self, old: "TableRow | None") -> "TableRow":
        """Return this row, with what it leaves unknown taken from its earlier state."""
        if old is None or self.whole:
            return self
        row, names, earlier = self, self.unknown_fields, old.payload or {}
        if self.vector_unknown:
            row = replace(
                row, vector=old.vector, stored=old.stored, vector_unknown=old.vector_unknown
            )
        if names == WHOLE_PAYLOAD:
            row = replace(row, payload=old.payload, unknown_fields=old.unknown_fields)
        elif names:
            kept = {name: earlier[name] for name in names if name in earlier}
            unknown = tuple(name for name in names if name not in kept)
            row = replace(row, payload=(row.payload or {}) | kept, unknown_fields=unknown)
        return replace(row, awaits=None if row.whole else old.awaits)

    def as_json(self) -> dict[str, Any]:
        """Return what `from_json` reads."""
        vector = None if self.vector is None else self.vector.astype("<f4").tobytes()
        return vars(self) | {"vector": vector and base64.b64encode(vector).decode()}

    @classmethod
    def from_json(cls, held: dict[str, Any]) -> "TableRow":
        """Return a row that was held."""
        vector = held["vector"] and np.frombuffer(base64.b64decode(held["vector"]), "<f4")
        return replace(cls(**held), vector=vector, unknown_fields=tuple(held["unknown_fields"]))


class HeldValues:
    """What a store holds, seen through the changes of a batch that has yet to commit."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._changed: dict[str, Any] = {}

    def get(self, name: str) -> Any:
        """Return a value, or None."""
        if name in self._changed:
            return self._changed[name]
        return self._engine.held(name, name, 1).get(name)

    def starting_with(self, prefix: str, limit: int = -1) -> dict[str, Any]:
        """Return the first values by name, and any that this batch has added."""
        found = self._engine.held(prefix, prefix + LAST, limit) | self._changed
        return {n: value for n, value in found.items() if value and n.startswith(prefix)}

    def put(self, name: str, value: Any) -> None:
        """Hold a value."""
        self._changed[name] = value

    def drop(self, names: Iterable[str]) -> None:
        """Forget values."""
        self._changed |= dict.fromkeys(names)

    def as_positions(self) -> dict[str, Any]:
        """Return the changes, for `Batch.positions`."""
        return {HELD + name: value for name, value in self._changed.items()}
