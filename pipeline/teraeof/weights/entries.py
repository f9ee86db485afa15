"""A weight for every value of the data, for ``gappy_eof``. Dask arrays stay lazy."""

import numpy as np
import xarray as xr

from teraeof.errors import InputError


def counts(n: xr.DataArray, *, saturation: float | None = None) -> xr.DataArray:
    """Weight each value by its number of observations N, or by 1 − exp(−N / saturation).

    Parameters
    ----------
    n : DataArray
        The number of observations behind each value.
    saturation : float or None, default None
        The count at which the weight reaches 0.63. Terray (2002) uses 6. With None, the weight is
        the count itself.

    Returns
    -------
    DataArray
        The weights, to pass to ``gappy_eof`` as ``entry_weights``.
    """
    if saturation is None:
        return n
    if not saturation > 0:  # which NaN fails too
        raise InputError(f"saturation must be positive, not {saturation}.")
    exponent = -n.astype(float) / saturation
    return 1 - xr.apply_ufunc(np.exp, exponent, dask="allowed")


def inverse_variance(error_variance: xr.DataArray) -> xr.DataArray:
    """Weight each value by the inverse of its error variance.

    Parameters
    ----------
    error_variance : DataArray
        The square of each value's standard error.

    Returns
    -------
    DataArray
        The weights, to pass to ``gappy_eof`` as ``entry_weights``.
    """
    return 1 / error_variance
