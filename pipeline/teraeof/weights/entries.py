"""A weight for every entry, for ``gappy_eof``. They stay lazy."""

import numpy as np
import xarray as xr

from teraeof.errors import InputError


def counts(n: xr.DataArray, *, saturation: float | None = None) -> xr.DataArray:
    """Weights from numbers of observations: N itself, or 1 − exp(−N / saturation).

    Terray (2002) uses ``saturation=6``.
    """
    if saturation is None:
        return n
    if not saturation > 0:
        raise InputError(f"saturation must be positive, not {saturation}.")
    return 1 - xr.apply_ufunc(np.exp, -n.astype(float) / saturation, dask="allowed")


def inverse_variance(error_variance: xr.DataArray) -> xr.DataArray:
    """Weights from each entry's error variance (the square of its standard error)."""
    return 1 / error_variance
