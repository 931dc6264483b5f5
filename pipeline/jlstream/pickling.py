"""Keeps users' pickles loading while the code behind them moves.

A pickle names the module and the name of each class in it. `public_in` makes that a public path,
which never changes. Release 0.1.0 wrote internal paths instead, and `OLD_PATHS` leads those to
the public ones.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

_Definition = TypeVar("_Definition", bound=Callable[..., object])

OLD_PATHS = {
    "jlstream.collection.Collection": "jlstream.Collection",
    "jlstream.collection.EstimatedHit": "jlstream.EstimatedHit",
    "jlstream.collection.Hit": "jlstream.Hit",
    "jlstream.errors.InputError": "jlstream.InputError",
    "jlstream.errors.MissingExtraError": "jlstream.MissingExtraError",
    "jlstream.errors.OptionError": "jlstream.OptionError",
    "jlstream.errors.StoreError": "jlstream.StoreError",
    "jlstream.monitor.alarm.Alarm": "jlstream.Alarm",
    "jlstream.monitor.distortion.Distortion": "jlstream.Distortion",
    "jlstream.monitor.distortion.Ratios": "jlstream.Ratios",
    "jlstream.projection.facade.Projection": "jlstream.Projection",
    "jlstream.projection.planner.Plan": "jlstream.Plan",
    "jlstream.projection.planner.plan": "jlstream.plan",
    "jlstream.projection.rules.Rule": "jlstream.Rule",
    "jlstream.solvers.least_squares.Fit": "jlstream.solvers.Fit",
    "jlstream.solvers.least_squares.lstsq": "jlstream.solvers.lstsq",
    "jlstream.solvers.leverage.leverage_scores": "jlstream.solvers.leverage_scores",
    "jlstream.solvers.measures.Stretch": "jlstream.solvers.Stretch",
    "jlstream.solvers.measures.rip_lower_bound": "jlstream.solvers.rip_lower_bound",
    "jlstream.solvers.measures.subspace_stretch": "jlstream.solvers.subspace_stretch",
    "jlstream.solvers.recovery.Recovery": "jlstream.solvers.Recovery",
    "jlstream.solvers.recovery.recover": "jlstream.solvers.recover",
    "jlstream.solvers.streaming.StreamingSketch": "jlstream.solvers.StreamingSketch",
    "jlstream.store.rows.DamagedRowError": "jlstream.DamagedRowError",
}
"""What a released pickle says, and where that is for good.

An old module that is gone is made up from this table. One that still exists is imported as
usual, so it must go on defining or importing its names here.
"""


def public_in(module: str) -> Callable[[_Definition], _Definition]:
    """Have pickles name a class or a function by the public `module` that offers it."""

    def mark(definition: _Definition) -> _Definition:
        definition.__module__ = module
        return definition

    return mark


class OldModuleImporter:
    """Makes up the modules of `OLD_PATHS`. It is asked last, so it hides no real module."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if not any(old.startswith(f"{name}.") for old in OLD_PATHS):
            return None
        # As a package, since a whole folder may have gone. Subclassing importlib's Loader would
        # slow every start by the import of `importlib.abc`.
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for old, new in OLD_PATHS.items():
            old_module, _, old_name = old.rpartition(".")
            if old_module == module.__name__:
                home, _, name = new.rpartition(".")
                setattr(module, old_name, getattr(import_module(home), name))


def serve_old_paths() -> None:
    """Let `pickle.load` import the old modules. It always imports `jlstream` first."""
    sys.meta_path.append(OldModuleImporter())
