"""Which running total to subtract from which, to give the amount in each step of a forecast.

A total counts from its forecast's *start* to its *lead*. Times are in seconds, as ``arithmetic``
defines them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import leads, reading, time_units
from teraeof.cf.time.arithmetic import Calendar
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.forecasts import TOTAL_SINCE, Forecast
from teraeof.cf.time.intervals import Intervals, find_step
from teraeof.cf.time.labels import is_dated

_LONGEST_FIRST_STEP = 1.25  # in steps; months differ in length


class Increments(NamedTuple):
    """The totals, along one dimension, whose differences are the amounts in single steps."""

    dim: str
    later: Array  # the position of each step's last total
    earlier: Array  # and of the total before it; -1 where the step begins at the start
    are_even: bool  # whether all the steps are about equally long


def find_increments_by_lead(forecast: Forecast) -> tuple[Increments, Forecast] | None:
    """Return the steps along the dimension of the leads, and the forecasts for those steps.

    Return None if the leads are no dimension.
    """
    if forecast.lead is None or forecast.lead_dim is None:
        return None
    numbers = leads.to_numbers(forecast.lead)
    order = np.argsort(numbers)
    earlier = np.r_[-1, order[:-1]]
    by_step = forecast.isel({forecast.lead_dim: order}).since_previous_lead()

    lengths = np.diff(numbers[order], prepend=0)
    if forecast.totals_since is not None:  # the total may begin anew, as GFS's does every six hours
        since = forecast.totals_since.values[order]
        begins_anew = np.r_[True, np.diff(since) != 0]
        earlier = np.where(begins_anew, -1, earlier)
        lengths = np.where(begins_anew, numbers[order] - since, lengths)
    is_step = _are_steps(lengths, earlier)
    increments = _make_increments(forecast.lead_dim, order, earlier, lengths, is_step)
    return increments, by_step.isel({forecast.lead_dim: np.flatnonzero(is_step)})


def find_increments_in_time(
    array: xr.DataArray, axis: TimeAxis
) -> tuple[Increments, TimeAxis] | None:
    """Return the steps along an axis of valid times, and the axis of those steps.

    Return None unless a coordinate gives the start or the lead of each sample.
    """
    starts = _find_starts(array, axis)
    if starts is None:
        return None
    if TOTAL_SINCE in array.coords:
        starts = starts + 3600 * array[TOTAL_SINCE].values
    order = np.argsort(axis.stamps)
    starts = starts[order]
    ends = axis.stamps[order]

    has_same_start = np.r_[False, np.diff(starts) == 0]
    earlier = np.where(has_same_start, np.r_[-1, order[:-1]], -1)
    lengths = ends - np.where(has_same_start, np.r_[0, ends[:-1]], starts)
    is_step = _are_steps(lengths, earlier)

    steps = replace(axis.take(order), times=ends, dated_by=None)
    steps = reading.with_bounds(steps.take(is_step), Intervals(ends - lengths, ends).take(is_step))
    return _make_increments(axis.dim, order, earlier, lengths, is_step), steps


def _find_starts(array: xr.DataArray, axis: TimeAxis) -> Array | None:
    """Return the start of each sample's forecast, or None if no coordinate tells it."""
    if not axis.is_dated:
        return None
    for name, coordinate in array.coords.items():
        if name == axis.name or not set(coordinate.dims) <= {axis.dim}:
            continue
        dates = time_units.decode_dates(coordinate.variable, name)
        if leads.is_start(coordinate) and is_dated(dates):
            values = np.atleast_1d(dates.values)
            return np.broadcast_to(Calendar.of(values).to_seconds(values), axis.size)

    lead = leads.find_lead(array, axis.name)
    unit = None if lead is None else leads.find_unit(lead)
    if lead is None or unit is None or not unit.seconds or lead.dims != (axis.dim,):
        return None
    return np.round(axis.stamps - leads.to_numbers(lead) * unit.seconds)


def _are_steps(lengths: Array, earlier: Array) -> Array:
    """Return which totals end a single step.

    One at the start itself ends none. Nor does the first of a forecast whose early leads are
    absent, since it holds several steps.
    """
    is_first = earlier < 0
    if is_first.all():
        return lengths > 0
    longest = _LONGEST_FIRST_STEP * find_step(np.cumsum(lengths[~is_first]), calendar=None).size
    return (lengths > 0) & ~(is_first & (lengths > (longest or lengths[~is_first].max())))


def _make_increments(
    dim: str, later: Array, earlier: Array, lengths: Array, is_step: Array
) -> Increments:
    """Return the increments of those totals that end a step."""
    kept_lengths = lengths[is_step]
    are_even = kept_lengths.max(initial=0) <= _LONGEST_FIRST_STEP * kept_lengths.min(initial=np.inf)
    return Increments(dim, later[is_step], earlier[is_step], bool(are_even))
