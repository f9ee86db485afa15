"""Weights in time."""

import numpy as np
import xarray as xr

from teraeof.cf.geometry.areas import midpoint_bounds
from teraeof.cf.time import times
from teraeof.sources.field import Field
from teraeof.weights.product import WeightFactor, Weights


def time(values: xr.DataArray | None = None) -> Weights:
    """A weight for each sample; by default, the time that it stands for on an irregular axis.

    Means and covariances are weighted. The weights are scaled to a mean of 1.

    Parameters
    ----------
    values : DataArray or None, default None
        The weights, over the sample dimensions.
    """

    def intervals(field: Field) -> xr.DataArray:
        bounds = midpoint_bounds(times.elapsed(field.time))
        return xr.DataArray(np.diff(bounds)[:, 0], dims=field.time.dims)

    build = intervals if values is None else lambda _: values
    return Weights(WeightFactor("time", by_sample=build))
