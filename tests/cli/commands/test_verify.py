import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jlstream import Projection, plan
from tests.support.command import jlstream
from tests.support.maps import normal

VECTORS = normal(30, 200)


@pytest.fixture
def save(tmp_path):
    def save(vectors):
        path = tmp_path / "vectors.jsonl"
        records = ({"id": f"v{row}", "vector": v} for row, v in enumerate(vectors.tolist()))
        path.write_text("\n".join(map(json.dumps, records)))
        return path

    return save


def test_by_default_dim_is_planned_for_all_pairs(save):
    shown = jlstream("verify", save(VECTORS), "--eps", 0.5, "--seed", 1).stdout
    assert "holds" in shown and "0 of 435 outside 1±0.5" in shown
    assert f"hadamard 200 -> {plan(0.5, 0.01, 'hadamard', 200, 30).dim}," in shown


def test_a_failure_names_the_worst_pair_and_a_redraw_mends_it(save):
    words = ["verify", save(VECTORS), "--kind", "gaussian", "--dim", 70, "--eps", 0.45]
    words += ["--seed", 1, "--json"]
    failed = jlstream(*words, expect=1)
    worst = json.loads(failed.stdout)["worst"]
    assert worst["ids"] == [f"v{row}" for row in worst["rows"]]
    assert abs(worst["ratio"] - 1) > 0.45 and "--redraw" in failed.stderr

    result = json.loads(jlstream(*words, "--redraw", "--tries", 200).stdout)
    accepted = Projection("gaussian", input_dim=200, dim=70, seed=result["seed"])
    ratios = pdist(accepted(VECTORS), "sqeuclidean") / pdist(VECTORS, "sqeuclidean")
    assert result["holds"] and np.abs(ratios - 1).max() <= 0.45


def test_redraw_stops_at_its_limit(save):
    done = jlstream("verify", save(VECTORS), "--dim", 2, "--redraw", "--tries", 3, expect=1)
    assert "All 3 maps fail. Use --dim" in done.stderr


def test_rounding_is_not_blamed_on_the_map(save):
    vectors = np.repeat(VECTORS[:1] * 1000, 2, axis=0)
    vectors[1, 0] = np.nextafter(vectors[1, 0], np.float32(0))
    done = jlstream("verify", save(vectors), "--dim", 200, "--seed", 1, expect=1)
    assert "rounding to float32" in done.stderr


def test_normalize_compares_directions(save):
    vectors = np.vstack([VECTORS[:2], VECTORS[:1] * 2])
    done = jlstream("verify", save(vectors), "--normalize", "--seed", 1, "--json")
    assert json.loads(done.stdout)["pairs"] == 1


@pytest.mark.parametrize(
    ("vectors", "flags", "message"),
    [
        (VECTORS, ["--dim", 300], "--dim is 300, above input_dim (200)"),
        (VECTORS, ["--tries", 3], "no effect without --redraw"),
        (VECTORS[:1], [], "fewer than two vectors"),
        (np.eye(3, k=1), ["--normalize"], "'v2' is zero"),
    ],
)
def test_a_mistake_gets_a_message(save, vectors, flags, message):
    assert message in jlstream("verify", save(vectors), *flags, expect=1).stderr
