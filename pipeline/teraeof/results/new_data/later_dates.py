"""Series moved to the dates that they predict."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import sample_times
from teraeof.cf.time import restamping, times


def later(
    pcs: xr.DataArray, lag: int, step: float, source: xr.DataArray, target: xr.DataArray
) -> xr.DataArray:
    """At the dates that the lag leads to, stamped as the target's fitted series are."""
    time, paired, like = (times.time_coordinate(one.isel(mode=0)) for one in (pcs, source, target))
    dates = xr.DataArray(restamping.shifted(time, lag, step, paired, like), dims=time.dims)
    pcs, labels = pcs.drop_vars(times.SAMPLE_TIME, errors="ignore"), dates.values
    if (meaning := sample_times.meaning_of(target)) and times.is_dated(like):
        pcs = sample_times.dated(pcs, dates.variable, meaning)
        labels = restamping.restamped(dates, like, times.time_labels(target.isel(mode=0)))
    return pcs.assign_coords({time.name: (time.dims, labels)})


def ahead(start: xr.DataArray, leads: Array, fitted: xr.DataArray) -> xr.DataArray:
    """One date's PCs, repeated at some leads. A step is one of the ``fitted`` series."""
    dim, samples = start.dims[-2], fitted.isel(mode=0, drop=True)
    labels, when = times.time_labels(samples), times.time_coordinate(samples)
    now = times.time_coordinate(start.isel(mode=0, drop=True))
    dates = xr.DataArray(restamping.stepped(now, leads, when), dims=[dim])
    along = [name for name, one in start.coords.items() if dim in one.dims]
    held = start.drop_vars(along).isel({dim: np.zeros(len(leads), int)})
    stamps = dates.values
    if (meaning := sample_times.meaning_of(samples)) and times.is_dated(when):
        held = sample_times.dated(held, dates.variable, meaning)
        stamps = restamping.restamped(dates, when, labels)
    return held.assign_coords({labels.name: (dim, stamps), "lead": (dim, leads)})
