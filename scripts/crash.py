"""Kill a writer with SIGKILL at random moments, and compare its store with a dictionary.

python scripts/crash.py [--rounds 200] [--seed 0]
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.crash import crash_rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rounds = crash_rounds(Path(folder, "store"), arguments.seed, arguments.rounds)
        for number, steps in enumerate(rounds, 1):
            print(f"kill {number}: the store equals the model after {steps:,} commits", flush=True)


if __name__ == "__main__":
    main()
