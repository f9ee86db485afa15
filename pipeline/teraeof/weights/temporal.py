"""Weights in time: one for each sample."""

import xarray as xr

from teraeof.sources.field import Field
from teraeof.weights.product import WeightFactor, Weights


def time(values: xr.DataArray | None = None) -> Weights:
    """Weight each sample; by default, by the time that it stands for.

    That is the length of a month, say, and on an irregular axis half of the gap on either side too.
    The pause between two seasons, or any other long break, counts for no sample.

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
    """Return the time that each sample stands for, which never reaches across a break."""
    durations = field.time.durations
    if field.partner_time is not None:  # a pair has one weight, though its months may differ
        durations = (durations + field.partner_time.durations) / 2
    return xr.DataArray(durations, dims=field.time.dim)
