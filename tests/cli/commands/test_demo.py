"""`jlstream demo`."""

import re

from tests.support.cli import call, status


def test_it_shows_neighbours_and_measures_the_store_that_it_made(tmp_path):
    store = tmp_path / "s"
    shown = call("demo", "remove a directory tree", "zzyzx", "--store", store).stdout
    assert "shutil.rmtree" in shown
    assert "No docstring has any of these words." in shown
    assert f"Streamed {status(store)['count']:,} docstrings" in shown
    assert float(re.search(r"recall +([\d.]+)", shown)[1]) > 0.95
    assert float(re.search(r"([\d.]+)% of [\d,]+ pairs outside", shown)[1]) < 1
    assert int(re.search(r"(\d+) times less", shown)[1]) >= 8
    assert "holds a store already" in call("demo", "--store", store, expect=1).stderr
