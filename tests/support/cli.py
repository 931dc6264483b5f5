"""Files, configs and long-running commands, for tests of the command line."""

import io
import json
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import httpx

from jlstream.cli import main
from tests.support.broker import wait_for
from tests.support.command import JLSTREAM


def write_lines(path, records):
    """Write JSON Lines. A string is written as it is."""
    lines = (record if isinstance(record, str) else json.dumps(record) for record in records)
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def write_config(folder, **sections):
    path = folder / "config.yaml"
    path.write_text(json.dumps(sections, indent=2, default=str))
    return path


def call(*words, expect=0, input="", cwd="."):
    """Like `command.jlstream`, but in this process, which saves a second of imports."""
    out, errors = io.StringIO(), io.StringIO()
    with tempfile.TemporaryFile("w+") as stdin:
        stdin.write(input)
        stdin.seek(0)
        with chdir(cwd), patch.multiple(sys, stdin=stdin, stdout=out, stderr=errors):
            code = main(list(map(str, words)))
    assert code == expect, errors.getvalue()
    return subprocess.CompletedProcess(words, code, out.getvalue(), errors.getvalue())


def status(store):
    return json.loads(call("status", "--store", store, "--json").stdout)


def search(store, queries, *flags):
    """Return the hits of each query."""
    lines = "".join(json.dumps({"vector": list(map(float, query))}) + "\n" for query in queries)
    done = call("search", "-", "--store", store, "--json", *flags, input=lines)
    return [json.loads(line)["hits"] for line in done.stdout.splitlines()]


@dataclass
class Running:
    process: subprocess.Popen
    log: Path

    def logged(self, pattern):
        """Wait for the log to match."""

        def match():
            ended, text = self.process.poll() is not None, self.log.read_text()
            found = re.search(pattern, text)
            assert found or not ended, text
            return found

        return wait_for(match)

    def client(self):
        url = self.logged(r"http://127\.0\.0\.1:\d+")[0]
        return httpx.Client(base_url=url, trust_env=False, timeout=60)

    def feed(self, record):
        self.process.stdin.write(json.dumps(record) + "\n")
        self.process.stdin.flush()

    def stop(self, number=signal.SIGTERM):
        """Send a signal, and return the exit code."""
        self.process.send_signal(number)
        code = self.process.wait(60)
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
        return code


@contextmanager
def running(folder, *words):
    log = folder / "output.log"
    with (
        log.open("w") as file,
        subprocess.Popen(
            [*JLSTREAM, *map(str, words)],
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            text=True,
        ) as process,
    ):
        try:
            yield Running(process, log)
        finally:
            process.kill()
