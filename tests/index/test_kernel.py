"""The native loops against their NumPy fallback, and both against the formulas."""

from pathlib import Path

import numpy as np
import pytest

from jlstream import Projection
from jlstream.index import fast_scan, numpy_fallback
from jlstream.index.effort import band_errors, effort_for
from jlstream.index.index import Index
from jlstream.index.lists import ListKind, Lists
from jlstream.index.native import kernel
from jlstream.index.row_set import NO_ROWS
from jlstream.index.space import Space
from jlstream.store import rows
from tests.support.needs import need
from tests.support.points import METRICS, check_lists, clustered, floor, scores
from tests.support.sanitizers import sanitized


@pytest.fixture(autouse=True)
def compiled():
    need(kernel.COMPILED, "the C extension is not built")


def table_of(vectors):
    records = np.empty(len(vectors), rows.record_type(vectors.shape[1]))
    records["vector"] = vectors
    records["checksum"] = rows.checksums(vectors, np.arange(len(vectors)))
    return rows.RowTable([rows.MappedFile(Path("0.vec"), 0, records)], vectors.shape[1])


def indexed(vectors, metric="l2", kind="hadamard", dim=None):
    width, table = vectors.shape[1], table_of(vectors)
    projection = kind and Projection(kind, input_dim=width, dim=dim or width, seed=1)
    index = Index.empty(Space(metric, width, projection))
    return index.changed(table, np.arange(len(vectors)), NO_ROWS).tidied(table), table


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dim", [1, 13, 96])
def test_both_write_the_same_codes(metric, dim):
    vectors, space = clustered(103), Space(metric, 96, Projection(input_dim=96, dim=dim, seed=1))
    centroids, vectors, coded = vectors[:3], vectors[3:], []
    for append in (kernel.append, numpy_fallback.append):
        coded.append(lists := Lists.empty(space))
        lists.create(centroids, space.project(centroids), [ListKind.ORDINARY] * 3, 50)
        append(lists, np.arange(100) % 3, vectors, space.project(vectors), np.arange(100))
    native, fallback = coded
    for name in ("length", "strays", "squares"):
        np.testing.assert_allclose(native.entries[name], fallback.entries[name], 1e-5)
    for number in range(3):
        assert np.array_equal(native[number].codes, fallback[number].codes)
        assert np.array_equal(native[number].rows, fallback[number].rows)
        np.testing.assert_allclose(native[number].numbers, fallback[number].numbers, 1e-4, 1e-3)


def test_a_row_joins_a_list_that_is_all_but_the_nearest():
    coded = indexed(clustered(8000))[0].coded
    vectors = np.float32(clustered(500, seed=1) * coded.scale)
    arguments = coded.lists, coded.directory, vectors, coded.lists.space.project(vectors)
    # At most one in 15 is left to chance, by the band that native code allows.
    assert np.mean(kernel.assign(*arguments) == numpy_fallback.assign(*arguments)) > 14 / 15


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["hadamard", "gaussian", None])
def test_both_search_alike(metric, kind):
    vectors, queries = clustered(6000), clustered(30, seed=1)
    index, table = indexed(vectors, metric, kind, 64)
    index = index.changed(table, NO_ROWS, np.arange(0, 6000, 7))
    arguments = index.space, index.coded, table, index.live, NO_ROWS, queries, 10
    native, fallback = (
        path.search(*arguments, effort_for(10, 0.01, metric)) for path in (kernel, numpy_fallback)
    )
    # They round their tables differently, which moves a stop by a list now and then.
    same = np.equal(native[0], fallback[0])
    assert same.mean() > 0.95
    np.testing.assert_allclose(np.array(native[1])[same], np.array(fallback[1])[same], 1e-12)
    assert native[2] == pytest.approx(fallback[2], rel=0.1)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("kind", "dim"), [("hadamard", 96), ("dct", 48), ("gaussian", 96)])
def test_exact_costs_leave_their_bands_as_often_as_the_normal_law_says(metric, kind, dim):
    vectors = np.random.default_rng(0).standard_normal((2100, 96), np.float32) + 1
    index, table = indexed(vectors[100:], metric, kind, dim)
    outside = np.concatenate([index.outside_bands(table, query, 0.1) for query in vectors[:100]])
    assert band_errors(0.1) == pytest.approx(1.645, abs=1e-3)
    # One map makes a query's errors alike, so a query is one trial in ten rows at best.
    assert outside.mean() == pytest.approx(0.1, abs=3 * np.sqrt(0.09 * 10 / len(outside)))


def test_an_index_grown_without_a_compiler_reaches_the_target(monkeypatch):
    monkeypatch.setattr(kernel, "COMPILED", False)
    vectors, queries = np.vstack([clustered(4000), np.ones((900, 96), "f")]), clustered(40, seed=1)
    index, table = indexed(vectors)
    check_lists(index)
    best = [scores(vectors, query, "l2").argsort()[:10] for query in queries]
    found = np.reshape(index.search(table, queries, 10, 0.01)[0], (-1, 10))
    assert np.mean([np.isin(*pair) for pair in zip(found, best, strict=True)]) >= floor(queries)
    assert index.search(table, vectors[-1:], 10, 0.01)[3] < 100


def test_faiss_scans_and_a_plain_loop_gives_the_same_if_its_kernel_is_gone(monkeypatch, caplog):
    vectors, queries = clustered(3000), clustered(20, seed=1)
    assert kernel.search_path() == "native, faiss scan"
    index, table = indexed(vectors)
    by_faiss = index.search(table, queries, 10, 0.01)
    monkeypatch.setattr(fast_scan, "_SYMBOL", "gone")
    fast_scan._checked_kernel.cache_clear()
    try:
        index, table = indexed(vectors)
        plain = index.search(table, queries, 10, 0.01)
        assert kernel.search_path() == "native, plain scan"
    finally:
        fast_scan._checked_kernel.cache_clear()
    assert plain == by_faiss
    assert "lacks the scan" in caplog.text


def test_a_search_finds_every_flipped_bit_of_a_record():
    index, table = indexed(clustered(2, 11))
    record = table.extents[0].records[:1].view(np.uint8)
    for change in np.packbits(np.eye(8 * len(record), dtype=bool), axis=1):
        record ^= change
        with pytest.raises(rows.DamagedRowError):
            index.search(table, np.ones((1, 11), np.float32), 1, 0.01)
        record ^= change


def random_indexes():
    random = np.random.default_rng(0)
    for width in [1, 2, 7, 8, 9, 31, 33, 70, 257]:
        vectors, metric = clustered(1500, width), random.choice(METRICS)
        vectors[700:1200] = vectors[0]
        kind = random.choice(["hadamard", "sparse", None])
        index, table = indexed(vectors, metric, kind, int(random.integers(1, width + 1)))
        index = index.changed(table, NO_ROWS, random.choice(1500, 600, replace=False))
        check_lists(index)
        for k, misses in ((1, 0.01), (33, 0.2), (5000, 0.01), (10, 0)):
            queries = np.float32(clustered(3, width, seed=1) * random.choice([1e-30, 1, 1e30]))
            found, costs = (
                np.reshape(each, (3, -1)) for each in index.search(table, queries, k, misses)[:2]
            )
            assert found.shape == (3, min(k, 900))
            assert index.live.contains(found.ravel()).all()
            exact = scores(vectors[found[0]], queries[0], metric)
            np.testing.assert_allclose(costs[0], exact * (1 if metric == "l2" else -1), 1e-9)


@pytest.mark.parametrize("define", ["-DNATIVE", "-DPORTABLE"])
def test_the_c_code_stays_within_its_arrays(tmp_path, define):
    done = sanitized(tmp_path, kernel, "_lists", random_indexes, define, "-O0")
    assert done.returncode == 0, done.stderr
