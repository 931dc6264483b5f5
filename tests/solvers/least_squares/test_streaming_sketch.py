import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from jlstream.solvers import StreamingSketch
from tests.support.problems import error, excess, ill_conditioned, spiky

FIXTURE = Path(__file__).parent / "version_1.sketch"


def sketch_of(a, b, part="", seed=1, batch=10**9, **options):
    sketch = StreamingSketch(a.shape[1], seed=seed, **options)
    for start in range(0, len(b), batch):
        sketch.update(a[start : start + batch], b[start : start + batch], part)
    return sketch


@pytest.mark.parametrize("problem", [ill_conditioned(30_000, 100)[:2], spiky(30_000, 100, 80)])
def test_one_pass_keeps_eps_and_estimates_the_residual(problem):
    a, b = problem
    fit = sketch_of(a, b, batch=5000, sketch_size=1000).solve()
    assert excess(a, b, fit.x) <= 1.1 / 0.9
    # The estimate's relative standard error is about 1 / √(2·900).
    assert fit.residual == pytest.approx(np.linalg.norm(a @ fit.x - b), rel=0.08)


def test_batch_sizes_and_sparse_input_do_not_change_the_answer():
    a, b, _ = ill_conditioned(500, 6, condition=10)
    whole = sketch_of(a, b, sketch_size=200).solve().x
    for matrix, batch in [(a, 1), (a, 37), (sparse.csr_array(a), 7)]:
        assert error(sketch_of(matrix, b, batch=batch, sketch_size=200).solve().x, whole) < 1e-12


def test_memory_does_not_grow_with_the_rows():
    a, b, _ = ill_conditioned(2000, 10)
    sketch = StreamingSketch(10)
    tracemalloc.start()
    sketch.update(a, b)
    before = tracemalloc.get_traced_memory()[0]
    for _ in range(50):
        sketch.update(a, b)
    grown = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert sketch.rows == 102_000
    assert grown < a.nbytes


def test_merged_parts_equal_one_sketch_of_them_all():
    a, b, _ = ill_conditioned(4000, 6, condition=10)
    merged, single = sketch_of(a[:1000], b[:1000], part=0), sketch_of(a[1000:], b[1000:], part=1)
    merged.merge(sketch_of(a[1000:], b[1000:], part=1))
    single.update(a[:1000], b[:1000], part=0)
    assert error(merged.solve().x, single.solve().x) < 1e-12
    assert merged.parts == {"0": 1000, "1": 3000}


@pytest.mark.parametrize("seed", [1, 2])
def test_parts_draw_independent_signs_whatever_their_seeds(seed):
    a, b, _ = ill_conditioned(1000, 6, condition=10)
    merged = sketch_of(a, b, "plus")
    merged.merge(sketch_of(-a, -b, "minus", seed))  # With shared signs these would cancel.
    assert excess(a, b, merged.solve().x) < 1.01


def test_a_merge_that_would_be_wrong_is_refused():
    sketch = sketch_of(np.eye(3), np.ones(3), "a")
    with pytest.raises(ValueError, match="both sketches hold rows of the part 'a'"):
        sketch.merge(sketch)
    with pytest.raises(ValueError, match="shapes differ"):
        sketch.merge(StreamingSketch(3, sketch_size=100))


def test_a_saved_sketch_resumes_exactly(tmp_path):
    a, b, _ = ill_conditioned(3000, 6)
    b = np.column_stack([b, a[:, 0]])
    first = sketch_of(a[:1000], b[:1000], targets=2)
    first.notes["offset"] = 1000
    first.save(tmp_path / "fit.sketch")
    resumed = StreamingSketch.load(tmp_path / "fit.sketch")
    for sketch in (first, resumed):
        sketch.update(a[1000:], b[1000:])
    assert (resumed.solve().x == first.solve().x).all()
    assert (resumed.solve().x.shape, resumed.notes) == ((6, 2), {"offset": 1000})
    assert [path.stat().st_mode & 0o77 for path in tmp_path.iterdir()] == [0]


def test_saving_into_a_missing_folder_names_the_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"missing/fit\.sketch'"):
        StreamingSketch(2).save(tmp_path / "missing" / "fit.sketch")


def fixture_rows(start, stop):
    x = np.arange(start, stop, dtype=float)
    return np.column_stack([x, x % 7]), 2 * x - x % 7 + x % 3


def test_a_sketch_of_version_1_opens_and_goes_on_with_the_same_signs():
    saved = StreamingSketch.load(FIXTURE)
    assert (saved.parts, saved.notes) == ({"größe": 50}, {"offset": 50})
    saved.update(*fixture_rows(50, 80), "größe")
    fresh = sketch_of(*fixture_rows(0, 80), "größe", seed=7, sketch_size=32)
    assert (saved.solve().x == fresh.solve().x).all()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "is not a saved sketch"),
        (lambda data: data[:-9], "is damaged or cut short"),
        (lambda data: data[:20], "is damaged or cut short"),
        (lambda data: data.replace(b"50", b"51"), "is damaged or cut short"),
        (lambda data: data.replace(b"sketch 1", b"sketch 2"), "version 2. Upgrade jlstream"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage(FIXTURE.read_bytes()))
    with pytest.raises(ValueError, match=message):
        StreamingSketch.load(tmp_path / "bad")


def test_a_bad_batch_changes_nothing():
    sketch = sketch_of(*fixture_rows(0, 20))
    before = sketch.solve().x
    for a, b, message in [
        ([[1, 2], [3, np.nan]], [1, 2], r"A\[1, 1\] is NaN"),
        ([[1, 2, 3]], [1], "A has 3 columns, but the sketch has 2"),
        ([[1, 2]], [[1, 2]], "b has 2 columns, but the sketch has 1"),
        ([[1, 2]], [1, 2], "but A has 1 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            sketch.update(a, b)
    sketch.update(np.empty((0, 2)), [], part="idle")
    assert sketch.parts == {"": 20}
    assert (sketch.solve().x == before).all()


def test_too_few_rows_and_too_large_a_sketch_are_refused():
    with pytest.raises(ValueError, match=r"fewer rows \(0\) than columns \(2\)"):
        StreamingSketch(2).solve()
    with pytest.raises(ValueError, match="above the limit"):
        StreamingSketch(100_000)


def test_the_seed_is_not_shown():
    assert "12345" not in repr(StreamingSketch(2, seed=12345))
