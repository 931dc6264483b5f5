"""Store, index and monitor working together, on batches that are already checked.

`batch_writer` takes a batch through them in that order. `point_reader` answers from `snapshots`.
"""

from jlstream.engine.engine import Engine
from jlstream.engine.point_reader import Found, PointColumns

__all__ = ["Engine", "Found", "PointColumns"]
