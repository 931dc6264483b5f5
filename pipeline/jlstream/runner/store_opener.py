"""Open a store, or make it once the first vectors have told their length."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from jlstream.engine import Engine
from jlstream.errors import OptionError
from jlstream.options import IndexOptions, MonitorOptions, ProjectionOptions, StoreOptions
from jlstream.store import exists


@dataclass
class StoreOpener:
    """The `open_engine` of `ingest`. It opens the store once, and closes it."""

    store: StoreOptions
    projection: ProjectionOptions
    index: IndexOptions
    monitor: MonitorOptions
    engine: Engine | None = None
    on_create: Callable[[Engine], None] | None = None
    """Hears of a store that had to wait for its first vectors."""

    def __call__(self, input_dim: int | None) -> Engine | None:
        if self.engine is not None:
            return self.engine
        projection = replace(self.projection, input_dim=self.projection.input_dim or input_dim)
        if projection.input_dim or exists(self.store.path):
            self.engine = Engine.open(self.store, projection, self.index, self.monitor)
            if self.on_create:
                self.on_create(self.engine)
        return self.engine

    def now(self) -> Engine:
        """Open the store where no source can tell the length of the vectors."""
        engine = self(None)
        if engine is None:
            raise no_input_dim()
        return engine

    def close(self) -> None:
        """Close the store, if it was opened."""
        if self.engine is not None:
            self.engine.close()


def no_input_dim() -> OptionError:
    """The fault of a config that has no store yet, no source and no input_dim."""
    return OptionError(
        "projection.input_dim",
        "is missing. A new store without a source needs the length of its vectors.",
    )
