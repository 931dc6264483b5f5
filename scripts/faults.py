"""Make each write, sync and rename of a store fail in turn, and cut the power before each.

python scripts/faults.py [--share 1] [--seed 0]

Truncations and removals fail too, and SQLite's own calls are included. A simulated power cut keeps
none, a random half or all of the unsynced folders and pages of 4 KiB. It needs Linux and gcc.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support import faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="the share of the calls to try")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        if faults.SHIM.stem not in os.environ.get("LD_PRELOAD", ""):
            shim = folder / f"{faults.SHIM.stem}.so"
            subprocess.run(["gcc", "-shared", "-fPIC", faults.SHIM, "-o", shim, "-ldl"], check=True)
            preloaded = os.environ | {"LD_PRELOAD": str(shim)}
            return subprocess.run([sys.executable, *sys.argv], env=preloaded).returncode
        done = faults.run(folder, arguments.seed, arguments.share)
    print("Survived", ", ".join(f"{count:,} {name}" for name, count in sorted(done.items())))
    return 0


if __name__ == "__main__":
    sys.exit(main())
