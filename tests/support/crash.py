"""Rounds of SIGKILL against the stream of `churn`."""

import random
import subprocess
import sys
import time

from tests.support import churn
from tests.support.needs import ROOT


def crash_rounds(path, seed, rounds):
    """Kill a writer `rounds` times, and yield the steps that the store holds after each."""
    moments, model, applied = random.Random(seed), {}, 0
    program = [sys.executable, "-m", "tests.support.churn", str(path), str(seed)]
    for number in range(rounds):
        with subprocess.Popen(program, stdout=subprocess.PIPE, cwd=ROOT, text=True) as writer:
            # Every fifth kill is blind, and may land while the store is being opened.
            printed = "" if number % 5 == 4 else writer.stdout.readline()
            time.sleep(moments.uniform(0, 1.2))
            assert writer.poll() is None, "the writer stopped by itself"
            writer.kill()
            printed += writer.stdout.read()
        acknowledged = int([applied, *printed.split("\n")[:-1]][-1])
        # A reader leaves the wreck as it is, so the next writer is the one to clear it.
        with churn.open_store(path, read_only=number % 2 == 0) as engine:
            steps = engine.positions.get("churn", 0)
            assert acknowledged <= steps <= acknowledged + 1
            for at in range(applied, steps):
                churn.apply(model, churn.step(seed, at))
            applied = steps
            churn.check(engine, model)
        yield steps
