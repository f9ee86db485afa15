"""EOF analysis as a scikit-learn transformer. It needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import InputError, import_optional
from teraeof.methods.eof.function import eof
from teraeof.methods.eof.result import EOFResult
from teraeof.results.base import record_of

import_optional("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["EOFTransformer"]

_FLOAT_TYPES = [np.float64, np.float32]  # scikit-learn converts any other type to the first


class EOFTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Transform samples × features to weighted principal components, as a step of a pipeline.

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
        The mean that is subtracted from the data, and the scale that they are then divided by.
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
        self.n_modes = n_modes
        self.weights = weights
        self.standardize = standardize
        self.tol = tol
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the modes of ``X``.

        Parameters
        ----------
        X : array, samples × features
            The data, with no missing values.
        y : None
            Ignored.

        Returns
        -------
        EOFTransformer
            This transformer, fitted.
        """
        values = validate_data(self, X, dtype=_FLOAT_TYPES, ensure_min_samples=2)
        result = self._run_eof(values)

        # A result refers to its data, but its *record* has only the fitted arrays and metadata. So
        # a result that is made anew from the record does not keep X alive.
        record = record_of(result).in_memory()
        self.result_ = EOFResult(record)

        (arrays,) = record.parts.values()  # a dataset by feature, for the only variable
        self.components_ = arrays["eofs"].values
        self.mean_ = arrays["mean"].values
        if self.standardize:
            self.scale_ = arrays["scale"].values
        else:
            self.scale_ = np.ones_like(self.mean_)
        self.explained_variance_ = result.eigenvalues.values
        self.explained_variance_ratio_ = result.variance_fraction.values

        # PCs = ((X − mean) / scale) W Eᵀ, where W is the diagonal matrix of the weights and E is
        # ``components_``. The scale, W and Eᵀ are combined in one matrix of features × modes, in
        # which a feature of zero scale has a row of zeros.
        weighted_patterns = self.components_ * arrays["weights"].values
        self._projectors = divide_or_zero(weighted_patterns, self.scale_).T
        self._n_features_out = len(self.components_)  # for scikit-learn to name the outputs
        return self

    def _run_eof(self, values: Array) -> EOFResult:
        """Return the result of ``teraeof.eof`` for an array of samples × features."""
        weights = self._feature_weights(n_features=values.shape[1])
        try:
            return eof(
                xr.DataArray(values, dims=("sample", "feature"), name="X"),
                self.n_modes,
                dim="sample",
                weights=weights,
                standardize=self.standardize,
                tol=self.tol,
                seed=self.random_state or 0,
                progress=False,
            )
        except InputError as error:
            # eof advises its option missing_value, which the transformer does not have.
            if "missing_value" not in str(error):
                raise
            raise InputError(
                "X seems to hold a fill value, such as -9999. Impute those entries first, or use "
                "teraeof.gappy_eof."
            ) from error

    def _feature_weights(self, n_features: int) -> xr.DataArray | None:
        """Return the weights over ``feature``, and raise unless there is one for each."""
        if self.weights is None:
            return None
        weights = np.asarray(self.weights, float)
        if weights.shape != (n_features,):
            raise InputError(
                f"weights has the shape {weights.shape}. Give one for each of the "
                f"{n_features} features."
            )
        return xr.DataArray(weights, dims="feature")

    def transform(self, X: ArrayLike) -> Array:
        """Project data on the fitted patterns.

        Parameters
        ----------
        X : array, samples × features
            Data with the features that were fitted.

        Returns
        -------
        array, samples × modes
            The principal components.
        """
        check_is_fitted(self)
        values = validate_data(self, X, dtype=_FLOAT_TYPES, reset=False)
        return (values - self.mean_) @ self._projectors

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Reconstruct data from their principal components.

        Parameters
        ----------
        X : array, samples × modes
            The principal components.

        Returns
        -------
        array, samples × features
            The part of the data that the modes explain, with the scale and the mean restored.
        """
        check_is_fitted(self)
        anomalies = check_array(X) @ self.components_
        return anomalies * self.scale_ + self.mean_
