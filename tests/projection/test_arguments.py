import pickle
import re

import numpy as np
import pytest

from jlstream import Projection
from jlstream.errors import InputError, OptionError
from jlstream.options import ProjectionOptions
from jlstream.projection import choose
from jlstream.projection.validation import KINDS


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "fourier"}, "kind is 'fourier'. Use one of: hadamard"),
        ({"dim": 1024}, "dim is 1024, above input_dim (768)"),
        ({"dim": 0}, "dim is 0. Use 1 or more"),
        ({"dim": 2.5}, "dim is 2.5. Use a whole number"),
        ({"dim": True}, "dim is True"),
        ({"input_dim": -3}, "input_dim is -3"),
        ({"input_dim": 10**12}, "input_dim is 1000000000000. Use 16777216 or less"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": 2**64}, f"seed is {2**64}"),
        ({"nonzeros": 4}, "nonzeros is 4, but only the sparse kind"),
        ({"kind": "sparse", "nonzeros": 11}, "nonzeros is 11. Use 10 or less"),
    ],
)
def test_a_bad_argument_is_quoted(change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Projection(**{"input_dim": 768, "dim": 10} | change)


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([1, 2], "shape (2,), but input_dim is 3"),
        (np.ones((3, 2)), "shape (3, 2)"),
        (np.ones((1, 1, 3)), "shape (1, 1, 3)"),
        (1.0, "shape ()"),
        ([[1, 2, 3], [1]], "not an array of numbers"),
        (["1", "2", "3"], "dtype <U1"),
        ([1j, 0, 0], "dtype complex128"),
        ([1, None, 3], "NaN at position 1. Use finite"),
        ([3e38, 3e38, 3e38], "3e+38 at position 0. That overflows"),
    ],
)
def test_bad_vectors_are_described(vectors, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Projection(input_dim=3, seed=1)(vectors)


def test_the_adjoint_and_threads_check_their_input_too():
    project = Projection(input_dim=1024, dim=2, seed=1)
    with pytest.raises(InputError, match=r"shape \(3,\), but dim is 2"):
        project.adjoint([1, 2, 3])
    with pytest.raises(InputError, match="NaN at position 1"):
        project.adjoint([1, np.nan])
    vectors = np.ones((600, 1024), np.float32)
    with pytest.raises(InputError, match="threads is 0"):
        project(vectors, threads=0)
    vectors[599, 5] = np.inf
    with pytest.raises(InputError, match="inf at position 5 of row 599"):
        project(vectors, threads=2)


def test_a_missing_seed_is_drawn_and_kept_out_of_the_repr():
    first, second = Projection(input_dim=8), Projection(input_dim=8)
    assert first.seed != second.seed
    assert str(first.seed) not in repr(first)


def test_a_pickle_of_a_later_version_is_refused():
    pickled = pickle.dumps(Projection(input_dim=8, seed=1), protocol=0)
    with pytest.raises(InputError, match="version 2"):
        pickle.loads(re.sub(rb"(Vversion\n\w+\n)I1", rb"\1I2", pickled))


@pytest.mark.parametrize(
    ("input_dim", "dim"), [(1, 1), (128, 128), (129, 128), (256, 128), (385, 192), (768, 384)]
)
def test_the_default_is_hadamard_at_half_but_no_less_than_128(input_dim, dim):
    chosen = choose(ProjectionOptions(input_dim=input_dim))
    assert (chosen.kind, chosen.dim) == ("hadamard", dim)


@pytest.mark.parametrize("kind", KINDS)
def test_four_stored_values_rebuild_a_map(kind):
    chosen = choose(ProjectionOptions(kind, 768, eps=0.3))
    assert choose(ProjectionOptions(kind, 768, chosen.dim, chosen.seed)) == chosen


def test_eps_and_delta_choose_dim_through_the_planner():
    assert choose(ProjectionOptions(input_dim=768, eps=0.2, delta=0.01)).dim == 231
    assert choose(ProjectionOptions("gaussian", 768, eps=0.2)).dim == 334


def test_where_no_reduction_will_do_a_rotation_warns_and_other_kinds_refuse(caplog):
    assert choose(ProjectionOptions(input_dim=50, eps=0.01)).dim == 50
    assert "No reduction" in caplog.text
    with pytest.raises(OptionError, match="eps that can be had") as error:
        choose(ProjectionOptions("gaussian", 50, eps=0.01))
    assert error.value.key == "projection.eps"


def test_a_stream_refuses_a_matrix_too_large_to_keep():
    with pytest.raises(OptionError, match=r"projection\.kind is gaussian.*Use hadamard"):
        choose(ProjectionOptions("gaussian", 2**20))
