"""Weights in time: one for each sample."""

import numpy as np
import xarray as xr

from teraeof.cf.geometry.areas import compute_midpoint_bounds
from teraeof.cf.time import times
from teraeof.sources.field import Field
from teraeof.weights.product import WeightFactor, Weights


def time(values: xr.DataArray | None = None) -> Weights:
    """Weight each sample; by default, by the time that it stands for on an irregular axis.

    Means and covariances are weighted. The weights are scaled to a mean of 1.

    Parameters
    ----------
    values : DataArray or None, default None
        The weights, over the sample dimensions.

    Returns
    -------
    Weights
        A weighting of the samples, to multiply with those of the cells.
    """
    if values is None:
        return Weights(WeightFactor("time", build_sample_weights=_sample_durations))
    return Weights(WeightFactor("time", build_sample_weights=lambda field: values))


def _sample_durations(field: Field) -> xr.DataArray:
    """Return the time from half-way to each sample's predecessor to half-way to its successor.

    The first and the last sample reach as far outwards as they do towards their one neighbour.
    """
    elapsed = times.to_elapsed_time(field.time)
    bounds = compute_midpoint_bounds(elapsed)  # a start and an end for each sample
    durations = np.diff(bounds, axis=1).ravel()
    return xr.DataArray(durations, dims=field.time.dims)
