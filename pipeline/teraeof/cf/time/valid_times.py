"""Forecasts of several starts and leads, in a row by the times that they are valid for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import reading
from teraeof.cf.time.arithmetic import Calendar
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.forecasts import Forecast


class JoinedForecasts(NamedTuple):
    """One axis of valid times, and where each of its samples lies among the leads and starts."""

    time: TimeAxis
    leads: Array
    starts: Array
    repeated: str | None  # the first time that is forecast more than once, if any is


def join(forecast: Forecast, dim: str) -> JoinedForecasts | None:
    """Return all forecasts along a new dimension, ascending. None if their times are not known.

    They are stamped with their valid times, which for a total or a mean is the end of its period.
    """
    valid = forecast.find_valid_times()
    if valid is None:
        return None
    order = np.argsort(valid.intervals.middles, kind="stable")
    leads, starts = np.divmod(order, forecast.starts.size)
    stamps = valid.times[order]
    intervals = valid.intervals.take(order)

    calendar = Calendar.of(forecast.starts.values)
    attrs = {"standard_name": "time", "long_name": "valid time"}
    labels = xr.DataArray(calendar.to_dates(stamps), dims=dim, name=dim, attrs=attrs)
    time = TimeAxis(labels, calendar, stamps, stamps, intervals)
    if valid.has_periods:
        time = reading.with_bounds(time, intervals)
    else:
        time = replace(time, has_bounds=not intervals.are_doubtful)
    return JoinedForecasts(time, leads, starts, time.first_repeated)
