"""ColumnSelector among scikit-learn's own parts."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from mpivcs.estimator import ColumnSelector, LocalPCA


@pytest.fixture
def X():
    random = np.random.default_rng(0)
    return random.standard_normal((60, 4)) @ random.standard_normal((4, 15)) + np.arange(15)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::mpivcs.errors.MpivcsWarning")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("kind", [ColumnSelector, LocalPCA])
def test_check_estimator(kind, standardize):
    checks = check_estimator(kind(standardize=standardize), on_skip=None)
    assert sum(check["status"] == "passed" for check in checks) > 40


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_all_features_of_unseen_samples_are_reconstructed(X, container):
    selector = ColumnSelector(4, center=True).fit(container(X[:40]))
    assert selector.get_support(indices=True).tolist() == selector.columns_.tolist()
    kept = selector.transform(container(X[40:]))
    np.testing.assert_allclose(selector.reconstruct(kept), X[40:], atol=1e-8)
    with pytest.raises(ValueError, match="takes the 4"):
        selector.reconstruct(X)


def test_in_a_pipeline_with_feature_names(X):
    frame = pd.DataFrame(X, columns=[f"station {i}" for i in range(15)])
    selector = ColumnSelector(4, center=True, keep=[7], random_state=np.random.RandomState(1))
    pipeline = clone(make_pipeline(selector, LinearRegression())).fit(frame, X.sum(axis=1))
    assert pipeline.score(frame, X.sum(axis=1)) == pytest.approx(1)
    assert "station 7" in pipeline[0].get_feature_names_out()


def test_misuse(X):
    with pytest.raises(NotFittedError):
        ColumnSelector().reconstruct(X)
    for n_columns in 0, 2.5, None:
        with pytest.raises(ValueError, match="n_columns"):
            ColumnSelector(n_columns).fit(X)
