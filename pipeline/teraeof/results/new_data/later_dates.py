"""Labelling PCs with the dates that they predict, stamped as the fitted series are."""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import reading, shifting
from teraeof.cf.time.axis import Leads, TimeAxis
from teraeof.cf.time.labels import OWN_COORDINATES, is_dated


def relabel_as_targets(pcs: xr.DataArray, time: TimeAxis, targets: TimeAxis) -> xr.DataArray:
    """Return a predictor's PCs, whose time axis is ``time``, labelled with what they predict.

    ``targets`` has an entry for each start and lead. Forecasts keep their starts as labels if they
    have several leads, or predict the very times that they are valid for.
    """
    if time.leads is not None:
        numbers = time.leads.numbers
        numbers = numbers.copy(data=np.arange(numbers.size).reshape(numbers.shape))
        valid = replace(targets, dated_by=time.leads.valid.dated_by)
        return reading.label_samples(pcs, replace(time, leads=Leads(numbers, valid)))
    if reading.is_forecast(time) and time.has_same_samples(targets):
        return pcs
    return _relabel(pcs, time, targets)


def repeat_at_leads(
    start: xr.DataArray, now: TimeAxis, leads: Array, fitted: TimeAxis
) -> xr.DataArray:
    """Return one date's PCs, repeated for each lead and labelled with the dates those reach.

    ``start`` has a time dimension of length one, whose axis is ``now``. The leads count steps of
    the ``fitted`` axis, and become the coordinate "lead".
    """
    time_coords = [name for name, values in start.coords.items() if now.dim in values.dims]
    repeated = start.drop_vars(time_coords).isel({now.dim: np.zeros(len(leads), int)})
    repeated = _relabel(repeated, now, shifting.continue_from(now, leads, fitted))
    return repeated.assign_coords(lead=(now.dim, leads))


def _relabel(pcs: xr.DataArray, time: TimeAxis, other: TimeAxis) -> xr.DataArray:
    """Return PCs with the stamps and intervals of another axis, under the names of their own."""
    labels = xr.DataArray(
        other.labels.values, dims=time.dim, name=time.name, attrs=other.labels.attrs
    )
    if not time.labels.variable.equals(labels.variable) or time.name not in pcs.coords:
        stale_dates = [
            name
            for name, coordinate in pcs.coords.items()
            if time.dim in coordinate.dims and (is_dated(coordinate) or name in OWN_COORDINATES)
        ]
        pcs = pcs.drop_vars(stale_dates).assign_coords({time.name: labels.variable})
    return reading.label_samples(pcs, replace(other, labels=labels))
