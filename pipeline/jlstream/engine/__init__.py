"""Store, index and monitor working together, on batches that are already checked."""

from jlstream.engine.facade import Engine
from jlstream.engine.reading import Found

__all__ = ["Engine", "Found"]
