"""Released pickles go on loading, and new ones name public paths alone. See README.md here."""

import io
import json
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from jlstream import Projection, pickling
from jlstream.solvers import StreamingSketch
from tests.support.pickles import ROWS, facts, public_objects

HERE = Path(__file__).parent
PICKLES = sorted(HERE.glob("*/pickles/*.pickle"))
PUBLIC_MODULES = ("jlstream", "jlstream.sklearn", "jlstream.solvers")

# scikit-learn warns of any estimator that another version of itself pickled.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


class ExplainingUnpickler(pickle.Unpickler):
    """Notes the paths in a pickle, and says how to mend one that leads nowhere."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.paths = []

    def find_class(self, module, name):
        self.paths.append((module, name))
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError) as error:
            pytest.fail(
                f"Users' pickles name {module}.{name}, which no longer loads: {error}\n"
                "If its module is gone, mend OLD_PATHS in jlstream/pickling.py or _HOMES in "
                "jlstream/__init__.py. If the module remains, it must still offer that name."
            )


def released(name):
    return pickle.loads((HERE / "0.1.0" / "pickles" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("file", PICKLES, ids=lambda file: f"{file.parts[-3]}-{file.stem}")
def test_a_released_pickle_loads_as_it_was(file):
    then = json.loads(file.with_name("facts.json").read_text())[file.stem]
    now = facts(ExplainingUnpickler(file.read_bytes()).load())
    assert (now | then if isinstance(then, dict) else then) == now  # Fields may be added.


@pytest.mark.parametrize("name", ["projection-hadamard", "stretch", "distortion"])
def test_a_released_pickle_loads_with_nothing_imported_first(name):
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    data = (HERE / "0.1.0" / "pickles" / f"{name}.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", program], input=data, check=True)


def test_a_released_transformer_gives_the_same_vectors():
    expected = Projection("dct", input_dim=16, dim=8, seed=7)(ROWS)
    np.testing.assert_array_equal(released("random-projection").transform(ROWS), expected)


def test_a_released_sketch_takes_more_rows():
    old, new = released("streaming-sketch"), StreamingSketch(2, seed=7, sketch_size=16)
    new.update(ROWS[:, :2], ROWS[:, 2], part="east")
    for sketch in (old, new):
        sketch.update(ROWS[:, 3:5], ROWS[:, 5], part="east")
    np.testing.assert_allclose(old.solve().x, new.solve().x)


def test_new_pickles_name_public_paths_alone(tmp_path):
    for name, value in public_objects(tmp_path).items():
        unpickler = ExplainingUnpickler(pickle.dumps(value))
        assert facts(unpickler.load()) == facts(value)
        own = [path for path in unpickler.paths if path[0].startswith("jlstream")]
        internal = [path for path in own if path[0] not in PUBLIC_MODULES]
        assert not internal, f"A pickle of {name} names {internal}. Mark them with `public_in`."


@pytest.mark.parametrize(("old", "new"), pickling.OLD_PATHS.items())
def test_an_old_path_leads_to_its_public_one(old, new):
    found = ExplainingUnpickler(b"").find_class(*old.rsplit(".", 1))
    assert f"{found.__module__}.{found.__qualname__}" == new


def test_a_path_may_outlive_its_folder_and_its_name(monkeypatch):
    monkeypatch.setitem(pickling.OLD_PATHS, "jlstream.gone.inner.Old", "jlstream.Projection")
    assert pickle.loads(b"cjlstream.gone.inner\nOld\n.") is Projection
    with pytest.raises(ModuleNotFoundError):
        import_module("jlstream.gone.other")
