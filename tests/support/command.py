"""Run `jlstream` as a user does, in a process of its own."""

import subprocess
import sys

JLSTREAM = [sys.executable, "-m", "jlstream"]


def jlstream(*words, expect=0, **options):
    done = subprocess.run(
        [*JLSTREAM, *map(str, words)], capture_output=True, text=True, timeout=180, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done
