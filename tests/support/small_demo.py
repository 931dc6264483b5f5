"""`jlstream demo` on a part of Python's library and few blends, which takes a tenth of the time."""

import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

SMALL_DEMO = [sys.executable, "-P", __file__]
BLENDS = 3000
MODULES = {"asyncio", "email", "logging", "shutil.py", "threading.py"}


@contextmanager
def small_demo():
    others = {path.name for path in Path(sysconfig.get_path("stdlib")).iterdir()} - MODULES
    with (
        patch("jlstream.demo.docstrings._LEFT_OUT", others),
        patch("jlstream.demo.corpus._FEWEST_DOCSTRINGS", 100),
        patch("jlstream.demo.stream.BLENDS", BLENDS),
    ):
        yield


if __name__ == "__main__":
    from jlstream.cli import main

    with small_demo():
        sys.exit(main(["demo"]))
