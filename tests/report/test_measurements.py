import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from jlstream import Projection
from jlstream.batch import Action, Batch, encode_payload
from jlstream.options import MonitorOptions, ProjectionOptions
from jlstream.report import measure, of_file, sample_batches
from jlstream.report.labels import find_labels
from tests.support.monitor import normal
from tests.support.needs import data_file


def batch_of(vectors, labels):
    payloads = [encode_payload({"label": label}) for label in labels]
    return Batch(range(len(vectors)), vectors.astype(np.float32), payloads)


def study_of(vectors, labels, metric="l2", dims=(6,)):
    sample = sample_batches([batch_of(vectors, labels)], 1000)
    subject = of_file("", sample, "label", ProjectionOptions(seed=0), metric, MonitorOptions())
    return measure(subject, dims, 1, lambda done, total: None)


@pytest.mark.parametrize(
    ("metric", "offset", "scale"),
    [("l2", 0, 1), ("l2", 1e5, 1), ("l2", 0, 1e30), ("cosine", 1, 1), ("dot", 0.2, 1e25)],
)
def test_recall_and_errors_match_brute_force(metric, offset, scale):
    labels = np.arange(200) // 50
    vectors = (normal(200, 24) + normal(4, 24, seed=1)[labels] / 2 + offset) * np.float32(scale)
    study = study_of(vectors, labels.tolist(), metric)
    points = vectors.astype(np.float64)
    if metric == "cosine":
        points /= np.linalg.norm(points, axis=1, keepdims=True)

    def ranks(points):
        far = -points @ points.T if metric == "dot" else cdist(points, points)
        return (far + np.diag(np.full(200, np.inf))).argsort(axis=1)

    def errors(order):
        nearest = [next(at for at in row if at % 10 != 9) for row in order[9::10]]
        return np.count_nonzero(labels[nearest] != labels[9::10])

    true = ranks(points)
    found = ranks(points @ Projection(input_dim=24, dim=6, seed=0)(np.eye(24)))
    for measured, depth in (study.recall, 10), (study.rescored_recall, 100):
        shares = [np.isin(a[:10], b[:depth]).mean() for a, b in zip(true, found, strict=True)]
        assert measured.item() == pytest.approx(np.mean(shares), abs=0.001)
    assert (study.errors.exact, study.errors.projected.item()) == (errors(true), errors(found))


def test_duplicates_are_as_good_as_each_other():
    study = study_of(np.repeat(normal(4, 24), 30, axis=0), [1] * 120)
    assert study.recall.item() == 1


@pytest.mark.parametrize("shape", [(60, 9), (9, 60)])
def test_the_principal_plane_is_that_of_the_svd(shape):
    vectors = normal(*shape) + 5
    study = study_of(vectors, [1] * shape[0])
    left, values, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(study.principal_plane), abs(left * values)[:, :2], atol=1e-3)
    assert study.principal_share == pytest.approx(sum(values[:2] ** 2) / sum(values**2), abs=1e-5)


def test_wheat_varieties_stay_apart_in_both_planes_and_best_in_the_principal_one():
    table = np.loadtxt(data_file("wheat_seeds.csv"), delimiter=",", skiprows=1)
    vectors, variety = table[:, :7], table[:, 7]
    study = study_of(vectors, variety.tolist())

    def agreement(plane):
        nearest = (cdist(plane, plane) + np.diag(np.full(210, np.inf))).argmin(axis=1)
        return np.mean(variety[nearest] == variety)

    def faithfulness(plane):
        return np.corrcoef(pdist(plane), pdist(vectors))[0, 1]

    assert study.principal_share > 0.99
    assert agreement(study.principal_plane) > 0.85
    assert agreement(study.random_plane) > 0.6  # Guessing gives a third.
    assert faithfulness(study.random_plane) < faithfulness(study.principal_plane)


def test_a_large_file_is_sampled_evenly_in_order_with_its_labels():
    rows = np.arange(20_000).reshape(20, -1)
    sample = sample_batches((batch_of(part[:, None], part.tolist()) for part in rows), 500)
    kept = sample.vectors[:, 0].astype(int).tolist()
    assert (sample.total, len(kept)) == (20_000, 500)
    assert kept == sorted(kept) == list(map(int, find_labels(sample.payloads, "label").values))
    assert stats.kstest(kept, "uniform", (0, 20_000)).pvalue > 1e-3


def test_a_delete_is_no_vector():
    actions = [Action.UPSERT, Action.DELETE, Action.UPSERT]
    sample = sample_batches([Batch("abc", np.eye(3, dtype=np.float32), actions=actions)], 9)
    np.testing.assert_array_equal(sample.vectors, np.eye(3)[[0, 2]])


def test_labels_are_found_only_where_one_field_has_classes():
    def field(*names):
        rows = [{"title": f"t{at}", "a": at % 2, "b": at % 3, "same": 1} for at in range(12)]
        payloads = [encode_payload({name: row[name] for name in names}) for row in rows]
        return find_labels(payloads, None).field

    assert field("title", "a", "same") == "a"
    assert field("a", "b") is None
    assert field("title") is None


def test_labels_may_be_nested_or_missing():
    payloads = [b'{"a":{"b":2.0}}', b'{"a.b":true}', b'{"a":3}', None, b'{"a":{"b":"X"}}']
    assert find_labels(payloads, "a.b").values == ["2", "true", None, None, "X"]
