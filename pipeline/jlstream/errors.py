"""Errors that a user can mend. Commands print them without a traceback."""

from importlib import import_module
from types import ModuleType

from jlstream.pickling import public_in


@public_in("jlstream")
class JlstreamError(Exception):
    """A fault whose message names the place, the cause and, where known, the mend."""


@public_in("jlstream")
class InputError(JlstreamError, ValueError):
    """A bad argument, record, file or setting."""


@public_in("jlstream")
class OptionError(InputError):
    """A bad setting. The config loader finds its line by `key`, such as "projection.dim"."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key} {self.problem}"


@public_in("jlstream")
class StoreError(JlstreamError):
    """A store that is locked, damaged, too new, closed or out of disk."""


@public_in("jlstream")
class MissingExtraError(JlstreamError, ImportError):
    """A feature whose optional dependency is not installed."""


def import_extra(module: str, *, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the `{extra}` extra: "
            f'run `pip install ".[{extra}]"` in the jlstream checkout.'
        ) from error
