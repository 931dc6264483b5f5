"""SIGTERM ends a run that does not heed it."""

import signal
import subprocess
import sys

STUCK = """
import sys, threading
from jlstream.cli import main, signals
from jlstream.runner import pipeline

def stuck(*arguments, **settings):
    print("stuck", flush=True)
    threading.Event().wait()

signals.GRACE_SECONDS, pipeline.run_pipeline = 0.2, stuck
main(["run", sys.argv[1]])
"""


def test_a_run_that_is_stuck_ends_after_the_grace_and_says_so(tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text("source: {kind: stdin}\nstore: {path: data}\n")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STUCK, config], **pipes) as process:
        assert process.stdout.readline() == "stuck\n"
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
        assert "Still busy 0.2 seconds after the signal" in process.stderr.read()
