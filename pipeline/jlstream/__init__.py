"""A durable nearest-neighbour index over a stream of vectors, by random projection.

The names in `__all__`, `jlstream.sklearn` and `jlstream.solvers` are public. The rest is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from jlstream import pickling

if TYPE_CHECKING:
    from jlstream.collection import Collection, Hit, Point
    from jlstream.errors import StoreError
    from jlstream.projection import Projection, plan
    from jlstream.solvers import lstsq, recover

__version__ = "0.1.0"
__all__ = ["Collection", "Hit", "Point", "Projection", "StoreError", "lstsq", "plan", "recover"]

# Imported on first use, so that a map alone loads neither FAISS nor Kafka.
_HOMES = {
    "Collection": "collection",
    "Hit": "collection",
    "Point": "collection",
    "Projection": "projection",
    "StoreError": "errors",
    "lstsq": "solvers",
    "plan": "projection",
    "recover": "solvers",
    # What those return and raise. Pickles name them here, so none may go or be renamed.
    "Alarm": "monitor",
    "DamagedRowError": "store.rows",
    "Distortion": "monitor",
    "EstimatedHit": "collection",
    "InputError": "errors",
    "JlstreamError": "errors",
    "MissingExtraError": "errors",
    "OptionError": "errors",
    "Plan": "projection",
    "Ratios": "monitor",
    "Recall": "monitor.recall",
    "Rule": "projection",
}

pickling.serve_old_paths()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jlstream' has no attribute {name!r}")
    return getattr(import_module(f"jlstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
