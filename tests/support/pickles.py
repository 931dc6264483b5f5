"""One of each object that users can pickle, made through the public API alone.

To make the fixtures of a new release, with that release installed:

    python -m tests.support.pickles tests/released/VERSION/pickles
"""

import dataclasses
import inspect
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

import jlstream
import jlstream.solvers
from jlstream import Collection, Hit, Projection
from jlstream.sklearn import RandomProjection
from jlstream.solvers import StreamingSketch

KINDS = ("hadamard", "dct", "fjlt", "gaussian", "rademacher", "achlioptas", "sparse")
ROWS = np.random.default_rng(0).standard_normal((40, 16))


def public_objects(folder):
    """Return the objects by name. `folder` takes the stores that some of them come from."""
    maps = {kind: Projection(kind, input_dim=16, dim=12, seed=7) for kind in KINDS}
    sketch = StreamingSketch(2, seed=7, sketch_size=16)
    sketch.update(ROWS[:, :2], ROWS[:, 2], part="east")
    sketch.notes["offset"] = 40
    modules = (jlstream, jlstream.solvers)
    return {
        **{f"projection-{kind}": projection for kind, projection in maps.items()},
        "random-projection": RandomProjection(8, kind="dct", random_state=7).fit(ROWS),
        "random-projection-unfitted": RandomProjection(eps=0.5),
        "plan": jlstream.plan(0.5, kind="hadamard", input_dim=1536, points=1000),
        "fit": jlstream.lstsq(ROWS[:, :2], ROWS[:, 2], seed=7),
        "recovery": jlstream.recover(maps["gaussian"](np.eye(16)[3]), maps["gaussian"]),
        "stretch": jlstream.solvers.subspace_stretch(maps["gaussian"], ROWS[:2].T),
        "streaming-sketch": sketch,
        "hit": best_hit(folder / "exact", keep_originals=True),
        "estimated-hit": best_hit(folder / "estimated", keep_originals=False),
        "distortion": alarming_distortion(folder / "alarmed"),
        "input-error": raised(lambda: maps["dct"]([1, 2])),
        "option-error": raised(lambda: Projection(input_dim=4, dim=5)),
        "store-error": raised(lambda: Collection.open(folder / "absent", read_only=True)),
        "damaged-row-error": damaged_row_error(folder / "damaged"),
        "missing-extra-error": missing_extra_error(),
        "classes-and-functions": [
            getattr(module, name) for module in modules for name in module.__all__
        ],
    }


def raised(call):
    try:
        call()
    except Exception as error:
        return error
    raise AssertionError("nothing was raised")


def best_hit(path, **options):
    with Collection.open(path, input_dim=16, seed=7, **options) as points:
        points.upsert(["a"], ROWS[:1], [{"colour": "red"}])
        return points.search(ROWS[1])[0]


def alarming_distortion(path):
    """Store points that differ only in directions that the map drops."""
    with Collection.open(path, input_dim=96, dim=48, seed=7, metric="l2") as points:
        vectors = np.random.default_rng(0).standard_normal((2000, 96))
        kept = points.projection.adjoint(points.projection(vectors)) / 2
        points.upsert(range(2000), vectors - kept)
        distortion = points.distortion()
    assert distortion.alarm
    return distortion


def damaged_row_error(path):
    best_hit(path)
    [file] = path.glob("vectors/*")
    file.write_bytes(b"\1\2\3\4" + file.read_bytes()[4:])
    shutil.rmtree(path / "index", ignore_errors=True)

    def search():
        with Collection.open(path) as points:
            points.search(ROWS[0])

    error = raised(search)
    assert "checksum" in str(error), error
    return error


def missing_extra_error():
    with patch.dict(sys.modules, pywt=None):
        return raised(lambda: jlstream.recover(np.ones(16), np.eye(16), basis="db4"))


def facts(value):
    """Return what a user can see of an object, as JSON values."""
    if inspect.isclass(value) or inspect.isfunction(value):
        return value.__name__
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Exception):
        bases = (ValueError, ImportError, jlstream.StoreError)
        return [str(value), *(base.__name__ for base in bases if isinstance(value, base))]
    if isinstance(value, RandomProjection):
        return facts(vars(value))
    if names := visible_fields(value):
        return {name: facts(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return [facts(item) for item in value]
    if hasattr(value, "items"):
        return {key: facts(item) for key, item in value.items()}
    return value


def visible_fields(value):
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, Hit):
        fields = value._fields
    elif isinstance(value, Projection | StreamingSketch):
        fields = vars(value)
    else:
        return []
    properties = inspect.getmembers(type(value), inspect.isdatadescriptor)
    names = dict.fromkeys([*fields, *dict(properties)])
    return [name for name in names if not name.startswith("_")]


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()  # Fails if it is there: fixtures are never made again.
    with tempfile.TemporaryDirectory() as scratch:
        objects = public_objects(Path(scratch))
    for name, value in objects.items():
        (target / f"{name}.pickle").write_bytes(pickle.dumps(value))
    lines = (f"{json.dumps(name)}: {json.dumps(facts(value))}" for name, value in objects.items())
    (target / "facts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
