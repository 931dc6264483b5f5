"""YAML configs. A fault is reported with its file, line and key, and the likely mend.

The option dataclasses of the other packages are the schema, so a new field is a new key.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jlstream.config.builder import SectionBuilder
from jlstream.config.document import ConfigLineError, read_document
from jlstream.config.environment import VariableExpander
from jlstream.config.sections import Config
from jlstream.errors import InputError, OptionError

__all__ = ["Config", "load_config", "open_config"]


def load_config(path: Path | str) -> Config:
    """Read and check a config, taking ${NAME} from the environment."""
    with open_config(path) as config:
        return config


@contextmanager
def open_config(path: Path | str) -> Iterator[Config]:
    """Like `load_config`; and an OptionError from the block, such as a busy port, gets its line."""
    environment = VariableExpander(os.environ)
    try:
        document = read_document(Path(path))
        yield SectionBuilder(Config, environment).section(Config, document)
    except ConfigLineError as error:
        raise InputError(f"{path}:{error.line}: {error.problem}") from None
    except OptionError as error:
        line = document.find(error.key).line
        problem = environment.conceal(error.problem)
        raise InputError(f"{path}:{line}: {error.key} {problem}") from None
