"""Moving PCs to the dates that they predict.

A sample has a *stamp*, its label on the time axis. It may also have a true *date* in the coordinate
``SAMPLE_TIME``, such as the middle of a month that is stamped at its end. Predictions get both, in
the manner of the fitted series.

``find_time_labels`` gives the stamps. ``find_time_coordinate`` gives the dates, or the stamps if
there is no ``SAMPLE_TIME``. ``restamp(x, a, b)`` shifts x by the offset from the axis a to b.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import sample_times
from teraeof.cf.time import restamping, times


def shift_to_predicted_dates(
    pcs: xr.DataArray, lag: int, step: float, source: xr.DataArray, target: xr.DataArray
) -> xr.DataArray:
    """Return PCs of a predictor, labelled with the dates ``lag`` steps later.

    ``step`` is the time step, in days if the axis has dates. ``source`` and ``target`` are the
    fitted PCs of the predictor and of the predicted field, whose samples the fit paired.
    """
    dates = times.find_time_coordinate(pcs.isel(mode=0))
    source_dates = times.find_time_coordinate(source.isel(mode=0))
    target_dates = times.find_time_coordinate(target.isel(mode=0))
    # Steps of a month or more are counted in months, from the pairs of dates in the fit.
    later_dates = xr.DataArray(
        restamping.shift_by_steps(dates, lag, step, source_dates, target_dates), dims=dates.dims
    )

    moved = pcs.drop_vars(times.SAMPLE_TIME, errors="ignore")
    dated_by = sample_times.describe_sample_time(target)  # None if its stamps are its dates
    if dated_by and times.is_dated(target_dates):
        moved = sample_times.set_sample_time(moved, later_dates.variable, dated_by)
        target_stamps = times.find_time_labels(target.isel(mode=0))
        stamps = restamping.restamp(later_dates, target_dates, target_stamps)
    else:
        stamps = later_dates.values
    return moved.assign_coords({dates.name: (dates.dims, stamps)})


def repeat_at_leads(start: xr.DataArray, leads: Array, fitted: xr.DataArray) -> xr.DataArray:
    """Return one date's PCs, repeated for each lead and labelled with the dates those reach.

    ``start`` has a time dimension of length one before "mode". The leads count time steps of the
    ``fitted`` PCs, and become the coordinate "lead".
    """
    time_dim = start.dims[-2]
    fitted_samples = fitted.isel(mode=0, drop=True)
    fitted_stamps = times.find_time_labels(fitted_samples)
    fitted_dates = times.find_time_coordinate(fitted_samples)
    start_date = times.find_time_coordinate(start.isel(mode=0, drop=True))
    dates = xr.DataArray(
        restamping.make_lead_times(start_date, leads, fitted_dates), dims=[time_dim]
    )

    time_coords = [name for name, values in start.coords.items() if time_dim in values.dims]
    repeated = start.drop_vars(time_coords).isel({time_dim: np.zeros(len(leads), int)})

    dated_by = sample_times.describe_sample_time(fitted_samples)  # None if its stamps are its dates
    if dated_by and times.is_dated(fitted_dates):
        repeated = sample_times.set_sample_time(repeated, dates.variable, dated_by)
        stamps = restamping.restamp(dates, fitted_dates, fitted_stamps)
    else:
        stamps = dates.values
    coords = {fitted_stamps.name: (time_dim, stamps), "lead": (time_dim, leads)}
    return repeated.assign_coords(coords)
