"""What every command shares: help, logs, progress bars and output that fails."""

import fcntl
import json
import logging
import os
import pty
import struct
import subprocess
import sys
import termios
from contextlib import redirect_stderr, suppress
from pathlib import Path

import numpy as np
import pytest

from jlstream.cli import COMMANDS, progress
from jlstream.cli.logs import log, logging_to_stderr
from tests.support.cli import call
from tests.support.command import JLSTREAM, jlstream

HOSTILE = "a\nb\r\x1b[2J\u2028\x85é"


def test_help_lists_every_command_and_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "jlstream", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert all(f"  {name} " in done.stdout for name in COMMANDS)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jlstream.cli" in loaded
    assert not loaded & {"numpy", "scipy", "faiss", "kafka", "yaml", "tqdm"}


def test_a_mistyped_command_gets_the_likely_one():
    assert "Did you mean `search`?" in jlstream("serch", expect=2).stderr
    assert "commands:" in jlstream(expect=2).stderr


@pytest.mark.parametrize("style", [None, "text"])
def test_a_log_record_is_one_printable_line(style, capsys):
    with logging_to_stderr(style, "info"):
        logging.getLogger("jlstream.any").info("id %s", HOSTILE)
    assert capsys.readouterr().err.endswith(" id a\\nb\\r\\x1b[2J\\u2028\\x85é\n")


def test_a_json_log_record_keeps_its_text_and_traceback(capsys):
    with logging_to_stderr("json", "info"):
        log.error("%s", HOSTILE, exc_info=ValueError("why"))
    [entry] = map(json.loads, capsys.readouterr().err.splitlines())
    assert (entry["message"], entry["exception"]) == (HOSTILE, "ValueError: why")


def test_a_terminal_gets_a_progress_bar(tmp_path):
    np.save(tmp_path / "v.npy", np.eye(4))
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    words = [*JLSTREAM, "ingest", "v.npy", "--store", "s"]
    with subprocess.Popen(words, stdout=terminal, stderr=terminal, cwd=tmp_path) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Linux reports the end of a terminal as an error.
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert process.returncode == 0
    assert b"%|" in shown
    assert b"\rStored 4 records. s holds 4 points.\r\n" in shown


def test_a_long_wait_is_explained_on_a_terminal(monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    stderr = os.fdopen(terminal, "w")
    with stderr, redirect_stderr(stderr), progress.notice_if_slow("Wait"):
        shown = b""
        while not shown.endswith(b"\n"):
            shown += os.read(screen, 100)
    os.close(screen)
    assert shown == b"Wait\r\n"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_output_that_cannot_be_written_is_an_error():
    with Path("/dev/full").open("w") as full:
        words = [*JLSTREAM, "plan", "--eps", "0.2"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("No space left on device\n")


def test_a_file_is_not_mistaken_for_a_config_key(tmp_path):
    (tmp_path / "index.json").write_text("[1, null]")
    assert "index.json:1: " in call("verify", "index.json", expect=1, cwd=tmp_path).stderr


def test_a_fault_in_a_config_names_the_key_and_not_the_flag(tmp_path):
    (tmp_path / "c.yaml").write_text("source: {kind: kafka}")
    done = call("produce", "-", "--config", "c.yaml", expect=1, cwd=tmp_path)
    assert "c.yaml:1: source.topic is missing" in done.stderr
