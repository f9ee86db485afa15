"""A weight for every entry, for ``gappy_eof``. They stay lazy."""

import numpy as np
import xarray as xr

from teraeof.errors import InputError


def counts(n: xr.DataArray, *, saturation: float | None = None) -> xr.DataArray:
    """Weights from numbers of observations: N itself, or 1 − exp(−N / saturation).

    Parameters
    ----------
    n : DataArray
        The number of observations behind each value.
    saturation : float or None, default None
        The count at which the weight reaches 0.63. Terray (2002) uses 6.
    """
    if saturation is None:
        return n
    if not saturation > 0:
        raise InputError(f"saturation must be positive, not {saturation}.")
    return 1 - xr.apply_ufunc(np.exp, -n.astype(float) / saturation, dask="allowed")


def inverse_variance(error_variance: xr.DataArray) -> xr.DataArray:
    """Weights from each entry's error variance.

    Parameters
    ----------
    error_variance : DataArray
        The square of each value's standard error.
    """
    return 1 / error_variance
