"""What a store remembers of its options, and how given options are reconciled with that."""

import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from sqlite3 import Connection
from typing import Any, get_args

from jlstream.errors import OptionError, StoreError
from jlstream.limits import MAX_INPUT_DIM
from jlstream.options import (
    IndexOptions,
    Kind,
    Metric,
    MonitorOptions,
    ProjectionOptions,
    StoreOptions,
)
from jlstream.projection import Projection, choose
from jlstream.projection.planner import DEFAULT_DELTA, DEFAULT_EPS
from jlstream.store.disk import DamageError
from jlstream.store.sqlite import entries

SETTINGS_ENTRIES = "settings", "spare_settings"

_REINDEX = "Leave it out, or move the store to another map with `jlstream reindex`."
_NEW_STORE = "Leave it out, or use another store.path."


@dataclass(frozen=True)
class OpenOptions:
    """The options that a store is opened with."""

    store: StoreOptions
    projection: ProjectionOptions
    index: IndexOptions
    monitor: MonitorOptions


@dataclass(frozen=True)
class StoreSettings:
    """Kept as JSON under "settings". Those with a default may change."""

    identity: str
    """Random, so that one store's cached index is never taken for another's."""
    kind: Kind
    input_dim: int
    dim: int
    seed: int = field(repr=False)
    map_version: int
    fingerprint: str
    metric: Metric
    keep_originals: bool
    target_recall: float = 0.99
    indexed_fields: tuple[str, ...] = ()
    eps: float = DEFAULT_EPS
    delta: float = DEFAULT_DELTA
    qdrant_rules: bool = False
    """A client created it over HTTP, and gave it `vector_name`."""
    vector_name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    payload_schema: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The keys that clients have indexed, beside `indexed_fields`, each with its declaration."""

    @classmethod
    def new(cls, wanted: OpenOptions) -> "StoreSettings":
        """Return the settings of a store that does not exist yet."""
        if (input_dim := wanted.projection.input_dim or 0) > MAX_INPUT_DIM:
            problem = f"is {input_dim}, above a store's limit of {MAX_INPUT_DIM}."
            raise OptionError("projection.input_dim", problem)
        keep_originals = wanted.store.keep_originals is not False
        settings = cls(
            identity=secrets.token_hex(8),
            metric=wanted.index.metric or "cosine",
            keep_originals=keep_originals,
            **_of_map(choose(wanted.projection, index_only=keep_originals)),
        )
        promise = _given(eps=wanted.projection.eps, delta=wanted.projection.delta)
        return replace(settings, **promise).reconciled(wanted)

    @classmethod
    def read(cls, connection: Connection) -> "StoreSettings":
        """Return the stored settings."""
        with entries.reading(connection):
            return cls.of(entries.get(connection, "settings"))

    @classmethod
    def of(cls, stored: Any) -> "StoreSettings":
        """Return settings from their JSON, which in format 1 no checksum vouches for."""
        with suppress(TypeError, KeyError):
            settings = cls(**{**stored, "indexed_fields": tuple(stored["indexed_fields"])})
            sizes = settings.input_dim, settings.dim
            if (
                settings.kind in get_args(Kind)
                and settings.metric in get_args(Metric)
                and all(type(size) is int and size > 0 for size in sizes)
                and 0 < settings.target_recall <= 1
            ):
                return settings
        raise DamageError("the settings are unreadable")

    def save(self, connection: Connection) -> None:
        """Store the settings, within the caller's transaction. Salvage needs one sound copy."""
        for name in SETTINGS_ENTRIES:
            entries.put(connection, name, asdict(self))

    @property
    def width(self) -> int:
        """The length of a stored vector."""
        return self.input_dim if self.keep_originals else self.dim

    @property
    def indexed_keys(self) -> tuple[str, ...]:
        """All the payload keys that are kept ready for filters."""
        return tuple(dict.fromkeys((*self.indexed_fields, *self.payload_schema)))

    def projection(self, path: Path) -> Projection:
        """Draw the store's map again, and check that it is the same."""
        drawn = Projection(self.kind, input_dim=self.input_dim, dim=self.dim, seed=self.seed)
        if drawn.fingerprint != self.fingerprint:
            raise StoreError(
                f"{path} was made with the map {self.fingerprint}, but its settings give "
                f"{drawn.fingerprint}. Upgrade jlstream, or restore a backup."
            )
        return drawn

    def with_map(self, projection: Projection) -> "StoreSettings":
        """Return the settings under another map."""
        return replace(self, **_of_map(projection))

    def reconciled(self, wanted: OpenOptions) -> "StoreSettings":
        """Take over what may change, and refuse a difference in what may not."""
        given = wanted.projection
        dim = None if given.dim == "auto" else given.dim
        if given.eps is not None and given.kind in (None, self.kind):
            dim = choose(replace(given, kind=self.kind, input_dim=self.input_dim)).dim
        fixed = (
            ("projection.input_dim", given.input_dim, self.input_dim, _NEW_STORE),
            ("projection.kind", given.kind, self.kind, _REINDEX),
            ("projection.dim", dim, self.dim, _REINDEX),
            ("index.metric", wanted.index.metric, self.metric, _NEW_STORE),
            ("store.keep_originals", wanted.store.keep_originals, self.keep_originals, _NEW_STORE),
        )
        path = wanted.store.path
        for key, value, stored, mend in fixed:
            if value is not None and value != stored:
                raise OptionError(key, f"is {value}, but the store {path} has {stored}. {mend}")
        if given.seed not in (None, self.seed):
            raise OptionError("projection.seed", f"differs from the store {path}'s. {_REINDEX}")
        changes = _given(
            target_recall=wanted.index.target_recall,
            indexed_fields=wanted.index.indexed_fields,
            eps=wanted.monitor.eps,
            delta=wanted.monitor.delta,
        )
        return replace(self, **changes)


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _of_map(projection: Projection) -> dict[str, Any]:
    names = ("kind", "input_dim", "dim", "seed", "fingerprint")
    return {name: getattr(projection, name) for name in names} | {"map_version": projection.version}
