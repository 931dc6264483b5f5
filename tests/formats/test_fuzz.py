import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[2] / "scripts" / "fuzz_formats.py"


def test_damaged_input_gives_sound_records_or_a_message():
    words = [sys.executable, SCRIPT, "--cases", "200"]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert done.stdout.endswith("config: 200 cases\n0 failed\n")
