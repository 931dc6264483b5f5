"""Follow the README as a reader does: every block of code, in order, in one shell."""

import os
import re
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

READY = {"run": "Caught up", "serve": "Serving"}  # What a reader waits to see of a background job.
PRELUDE = """\
set -e
await() { until grep -q "$1" "$OUTPUT.$2"; do kill -0 $!; sleep 0.1; done; servers+=" $!"; }
"""
ENDING = 'for pid in $servers; do wait "$pid"; done'


def script(text, changes):
    lines = [PRELUDE]
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        for pattern, new in changes.items():
            code = re.sub(pattern, new, code, flags=re.MULTILINE)
        if language == "python":
            lines.append(f"python - <<'PYTHON'\n{code}PYTHON")
            continue
        for line in code.splitlines():
            if job := re.match(r"(jlstream (\w+) .*) &", line):
                log = f'"$OUTPUT.{job[2]}"'
                line = f": >{log}; {job[1]} 2>>{log} &\nawait '{READY[job[2]]}' {job[2]}"
            lines.append(line)
    return "\n".join([*lines, ENDING])


def follow_readme(readme, folder, changes, **environment):
    """Return all that was printed. `changes` maps patterns in the code to their replacements."""
    with tempfile.TemporaryDirectory() as logs:
        output = Path(logs, "output")
        with output.open("w") as file:
            shell = subprocess.Popen(
                ["bash", "-c", script(readme.read_text(), changes)],
                cwd=folder,
                env=os.environ | environment | {"OUTPUT": str(output)},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                process_group=0,
            )
        try:
            shell.wait()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        shown = "".join(log.read_text() for log in sorted(Path(logs).iterdir()))
    assert shell.returncode == 0, shown
    return shown
