"""Run a function on a C extension built with AddressSanitizer."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from tests.support.needs import ROOT, need


def sanitized(folder, module, extension, function, *defines):
    """Call `function` in a process where `module` uses a checked build of `extension`."""
    need(shutil.which("gcc") and sys.platform == "linux", "AddressSanitizer needs gcc on Linux")
    flags = ["-shared", "-fPIC", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source = Path(module.__file__).with_name(f"{extension}.c")
    headers, built = sysconfig.get_path("include"), folder / f"{extension}.so"
    subprocess.run(["gcc", *flags, *defines, f"-I{headers}", source, "-o", built], check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    program = (
        f"import {extension}, {module.__name__} as module, {function.__module__} as tests\n"
        f"module.{extension}, module.COMPILED = {extension}, True\n"
        f"tests.{function.__name__}()"
    )
    environment = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    environment |= {"PYTHONPATH": f"{folder}:{ROOT}", "PYTHONMALLOC": "malloc"}
    return subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
