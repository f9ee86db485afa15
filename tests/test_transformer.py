"""The scikit-learn transformer."""

import pickle
import sys

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import teraeof as te
from oracle import assert_close, coslat, dense_eof, matrix_of
from samples import field
from teraeof.sklearn import EOFTransformer

DATA = field(400, dtype="f8")
X = matrix_of(DATA)


@parametrize_with_checks([EOFTransformer()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_without_weights_it_is_pca():
    ours = EOFTransformer(3).fit(X)
    theirs = PCA(3, svd_solver="full").fit(X)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    assert_close(ours.transform(X[:9]), theirs.transform(X[:9]), 1e-3)


def test_weighted_and_standardised_in_a_pipeline():
    scale = X.std(0, ddof=1)
    dense = dense_eof(X / scale, 3, coslat(DATA))
    transformer = EOFTransformer(3, weights=coslat(DATA), standardize=True)
    pipeline = make_pipeline(transformer, LinearRegression()).fit(X, dense.pcs[:, 1])
    np.testing.assert_allclose(pipeline[-1].coef_, [0, 1, 0], atol=1e-3)
    rebuilt = transformer.inverse_transform(transformer.transform(X)) - X.mean(0)
    assert_close(rebuilt.ravel(), (dense.pcs @ dense.eofs.T * scale).ravel(), 1e-3)
    assert len(pickle.dumps(pipeline)) < X.nbytes / 10


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "teraeof.sklearn")
    with pytest.raises(te.MissingExtraError, match=r"\.\[sklearn\]"):
        __import__("teraeof.sklearn")
