import json

from tests.support.cli import call
from tests.support.command import jlstream


def test_plan_shows_the_exact_laws_beside_the_bounds_and_the_memory():
    words = [
        "plan",
        "--eps",
        "0.5",
        "--points",
        "1000000",
        "--kind",
        "hadamard",
        "--input-dim",
        "1536",
    ]
    lines = [" ".join(line.split()) for line in jlstream(*words).stdout.splitlines()]
    assert lines[0] == "dim 397"
    assert "law beta (model)" in lines
    assert "chi-squared law 602 model all pairs, delta 0.01" in lines
    assert any(line.startswith("memory 6.1 GB originals, 1.6 GB projected") for line in lines)


def test_plan_gives_eps_from_dim_as_json():
    planned = json.loads(jlstream("plan", "--dim", 334, "--json").stdout)
    assert 0.199 < planned["eps"] <= 0.2
    assert planned["status"] == "theorem"


def test_plan_says_when_no_reduction_will_do():
    assert "eps that can be had" in jlstream("plan", "--eps", 0.05, "--input-dim", 100).stdout


def test_plan_counts_measurements_for_sparse_signals():
    shown = jlstream("plan", "--sparsity", 20, "--input-dim", 4096).stdout
    assert shown.split()[:2] == ["dim", "213"]
    assert "isometry of order 40" in shown


def test_a_bad_value_is_quoted_with_its_flag():
    assert "--eps is 1.5" in jlstream("plan", "--eps", 1.5, expect=1).stderr


def test_plan_says_when_its_map_is_not_that_of_stores():
    assert "Stores use hadamard: add --kind hadamard --input-dim N." in call("plan").stdout
    assert call("plan", "--input-dim", 768).stdout.endswith("add --kind hadamard.\n")
    assert "Stores use" not in call("plan", "--kind", "gaussian").stdout
