"""EOF analysis as a scikit-learn transformer. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array, ratio
from teraeof.errors import InputError, require
from teraeof.methods.eof.function import eof
from teraeof.methods.eof.result import EOFResult
from teraeof.results.base import record_of

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["EOFTransformer"]


class EOFTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """From samples × features to weighted principal components, in a pipeline.

    Parameters
    ----------
    n_modes : int, "all", "auto" or None, default None
        As for ``teraeof.eof``. By default 10, or as many as there are.
    weights : array or None, default None
        One for each feature, such as the cells' areas.
    standardize : bool, default False
        Divide each feature by its standard deviation.
    tol : float, default 1e-4
        The relative residual that every mode must reach.
    random_state : int or None, default 0
        The seed. None is 0, since the answer does not depend on it beyond ``tol``.

    Attributes
    ----------
    components_ : array, modes × features
        The patterns, of unit norm under the weights.
    explained_variance_, explained_variance_ratio_ : arrays by mode
        The eigenvalues, and their shares of the weighted total.
    mean_, scale_ : arrays by feature
        What is taken from the data, and what they are then divided by.
    result_ : EOFResult
        For significance, rotation and the rest. It does not keep the data.

    Examples
    --------
    >>> from teraeof.sklearn import EOFTransformer
    >>> pcs = EOFTransformer(2).fit_transform([[1, 2, 0], [2, 1, 1], [4, 0, 0], [0, 3, 2]])
    """

    def __init__(
        self,
        n_modes: int | str | None = None,
        *,
        weights: ArrayLike | None = None,
        standardize: bool = False,
        tol: float = 1e-4,
        random_state: int | None = 0,
    ) -> None:
        self.n_modes, self.weights, self.standardize = n_modes, weights, standardize
        self.tol, self.random_state = tol, random_state

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the modes of ``X``, samples × features. ``y`` is ignored."""
        values = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=2)
        weights = None if self.weights is None else np.asarray(self.weights, float)
        if weights is not None and weights.shape != values.shape[1:]:
            raise InputError(
                f"weights has the shape {weights.shape}. Give one for each of the "
                f"{values.shape[1]} features."
            )
        try:
            fitted = eof(
                xr.DataArray(values, dims=("sample", "feature"), name="X"),
                self.n_modes,
                dim="sample",
                weights=None if weights is None else xr.DataArray(weights, dims="feature"),
                standardize=self.standardize,
                tol=self.tol,
                seed=self.random_state or 0,
                progress=False,
            )
        except InputError as error:
            if "missing_value" not in str(error):
                raise
            raise InputError(
                "X seems to hold a fill value, such as -9999. Impute those entries first, or use "
                "teraeof.gappy_eof."
            ) from error
        record = record_of(fitted).in_memory()
        (part,), self.result_ = record.parts.values(), EOFResult(record)
        self.components_, self.mean_ = part["eofs"].values, part["mean"].values
        self.scale_ = part["scale"].values if self.standardize else np.ones_like(self.mean_)
        self.explained_variance_ = fitted.eigenvalues.values
        self.explained_variance_ratio_ = fitted.variance_fraction.values
        self._projectors = ratio(self.components_ * part["weights"].values, self.scale_).T
        self._n_features_out = len(self.components_)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """The PCs of ``X``, samples × modes."""
        check_is_fitted(self)
        values = validate_data(self, X, dtype=[np.float64, np.float32], reset=False)
        return (values - self.mean_) @ self._projectors

    def inverse_transform(self, X: ArrayLike) -> Array:
        """The data that some PCs stand for, samples × features."""
        check_is_fitted(self)
        return check_array(X) @ self.components_ * self.scale_ + self.mean_
