import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix
from scipy.spatial.distance import pdist
from sklearn.datasets import load_digits
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from jlstream import Projection, plan
from jlstream.projection.validation import KINDS
from jlstream.sklearn import RandomProjection
from tests.support.maps import normal


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_check_estimator(kind):
    results = check_estimator(RandomProjection(kind=kind))
    assert sum(result["status"] == "passed" for result in results) > 30


def test_it_works_in_a_searched_pipeline():
    pipeline = make_pipeline(RandomProjection(random_state=0), KNeighborsClassifier())
    search = GridSearchCV(pipeline, {"randomprojection__n_components": [2, 40]}, cv=2)
    search.fit(*load_digits(return_X_y=True))
    assert search.best_params_ == {"randomprojection__n_components": 40}
    assert search.best_score_ > 0.9


def test_auto_keeps_all_pairs_and_names_its_features():
    frame = pd.DataFrame(normal(50, 1000)).add_prefix("pixel")
    fitted = RandomProjection(eps=0.3, random_state=0).set_output(transform="pandas").fit(frame)
    assert fitted.n_components_ == plan(0.3, 0.01, "hadamard", 1000, points=50).dim < 1000
    projected = fitted.transform(frame)
    names = [f"randomprojection{number}" for number in range(fitted.n_components_)]
    assert list(projected) == list(fitted.get_feature_names_out()) == names
    assert np.abs(pdist(projected, "sqeuclidean") / pdist(frame, "sqeuclidean") - 1).max() < 0.3


def test_auto_warns_where_it_cannot_reduce():
    with pytest.warns(DataDimensionalityWarning, match="No reduction of 5 dimensions"):
        assert RandomProjection().fit(normal(100, 5)).n_components_ == 5


@pytest.mark.parametrize("kind", KINDS)
def test_inverse_transform_is_the_pseudo_inverse(kind):
    vectors = normal(6, 90)
    fitted = RandomProjection(30, kind=kind, random_state=1).fit(csr_matrix(vectors))
    matrix = fitted.transform(np.eye(90)).astype(np.float64)
    expected = vectors @ matrix @ np.linalg.pinv(matrix)
    np.testing.assert_allclose(fitted.inverse_transform(vectors @ matrix), expected, atol=1e-4)


def test_random_state_decides_the_map():
    def fitted(state):
        return RandomProjection(3, random_state=state).fit(normal(2, 9)).projection_

    assert fitted(7) == Projection(input_dim=9, dim=3, seed=7)
    for generator in (np.random.RandomState, np.random.default_rng):
        assert fitted(generator(1)) == fitted(generator(1)) != fitted(generator(2))
    assert fitted(None) != fitted(None)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_components": 10}, "n_components is 10, above"), ({"eps": 2}, "eps is 2")],
)
def test_a_bad_parameter_is_quoted(options, message):
    with pytest.raises(ValueError, match=message):
        RandomProjection(**options).fit(normal(4, 9))
