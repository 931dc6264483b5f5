"""Run every benchmark, or those named, one after another. Keep the machine otherwise idle.

python scripts/bench [NAME...]
"""

import subprocess
import sys
from pathlib import Path

NAMES = (
    *("compare", "load", "steady", "recall", "drift", "scale"),
    *("projection", "monitor", "serving"),
    *("kafka_crash", "kafka_ingest", "kafka_relay", "shards", "solvers"),
)


def main() -> int:
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Use any of: {' '.join(NAMES)}")
    failed = False
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}", flush=True)
        script = Path(__file__).with_name(f"{name}.py")
        failed |= subprocess.run([sys.executable, script]).returncode != 0
    return failed


sys.exit(main())
