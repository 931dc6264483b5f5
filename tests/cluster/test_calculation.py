import subprocess
import sys

from tests.support.needs import ROOT


def test_the_documented_calculation_follows_from_the_documented_costs():
    command = [sys.executable, ROOT / "scripts" / "bench" / "billion.py", "--from-docs"]
    costs, results = subprocess.check_output(command, text=True).strip().split("\n\n")
    page = (ROOT / "docs" / "scaling.md").read_text()
    assert costs in page
    assert results in page
