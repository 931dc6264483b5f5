"""Flip bits in, zero, cut short and remove the files of a store, and put it to every use.

python scripts/damage.py [--tries 5000] [--seed 0]

The store was closed or killed. It is then checked, read, backed up, salvaged and written, which
must take no more than 60 s and 1 GB of further memory.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support import damage


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tries", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=int, default=0, help="the number of the first try")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcomes = damage.run(Path(folder), arguments.seed, arguments.tries, arguments.start)
    print(", ".join(f"{outcomes[name]:,} {name}" for name in ("harmless", "refused", "wrong")))
    return int(outcomes["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
