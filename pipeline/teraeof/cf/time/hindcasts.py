"""The forecast in one file, by its leads, so that the files of many starts can be stacked.

Such a file has its *start* as a scalar, and a dimension of leads or of the times that they are
*valid* for. Times are in seconds, as ``arithmetic`` defines them.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import leads, reading
from teraeof.cf.time.arithmetic import Calendar
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.intervals import Intervals, are_whole_months

_LEAD = "lead"  # the name of the leads that are worked out from valid times


class OneForecast(NamedTuple):
    """The start of a file's forecast, and the dimension along which it goes on from there."""

    start: xr.DataArray  # a scalar date
    dim: str
    has_lead_dim: bool  # whether that dimension is labelled by leads, and not by valid times
    valid: TimeAxis | None  # the valid times, if they can be known

    @classmethod
    def find(cls, dataset: xr.Dataset, name: str) -> "OneForecast | None":
        """Return the forecast in the variable ``name`` of a file, whose times are decoded."""
        array = dataset[name]
        start = leads.find_single_start(array)
        if start is None:
            return None

        lead = leads.find_lead(array, time_name=None)
        if lead is not None and lead.name in array.dims:
            return cls(start, str(lead.name), True, _find_valid_times(dataset, name, start))
        valid = reading.read_time_axis(array, tuple(map(str, array.dims)), dataset)
        return cls(start, valid.dim, False, valid) if valid.is_dated else None

    def overlaps(self, other: "OneForecast") -> bool:
        """Return whether two forecasts are valid for some of the same times."""
        if self.valid is None or other.valid is None:
            return False
        return bool(np.isin(self.valid.elapsed, other.valid.elapsed).any())

    def make_leads(self) -> xr.Dataset | None:
        """Return the leads that its valid times have, with any bounds; None if those are unknown.

        They are in months for means of months, so that they are the same from every start.
        """
        if self.valid is None:
            return None
        calendar = self.valid.require_dates()
        date = np.atleast_1d(self.start.values)
        start = Calendar.of(date).to_seconds(date)
        edges = np.column_stack(self.valid.intervals[:2])

        if self.valid.is_whole_months:
            periods = calendar.months_of(edges) - calendar.months_of(start)
            return _as_leads(
                periods[:, 0], "months", periods if np.diff(periods).max() > 1 else None
            )
        hours = (self.valid.stamps - start) / 3600
        return _as_leads(hours, "hours", (edges - start) / 3600 if self.valid.has_bounds else None)


def _find_valid_times(dataset: xr.Dataset, name: str, start: xr.DataArray) -> TimeAxis | None:
    """Return the valid times of a variable that has a dimension of leads, or None if unknown."""
    valid = reading.find_valid_times_from(start, dataset[name], dataset)
    if valid is None:
        return None

    calendar = Calendar.of(np.atleast_1d(start.values))
    intervals = valid.intervals
    if not valid.has_periods and not are_whole_months(intervals, calendar):
        intervals = Intervals(valid.times, valid.times)
    stamps = xr.DataArray(calendar.to_dates(valid.times), dims=_LEAD, name=_LEAD)
    return TimeAxis(stamps, calendar, valid.times, valid.times, intervals, valid.has_periods)


def _as_leads(numbers: Array, units: str, periods: Array | None) -> xr.Dataset:
    """Return a dataset with the coordinate "lead", and its bounds if there are ``periods``."""
    attrs = {"standard_name": "forecast_period", "units": units}
    dataset = xr.Dataset(coords={_LEAD: (_LEAD, numbers, attrs)})
    if periods is None:
        return dataset
    return dataset.assign({f"{_LEAD}_bounds": ((_LEAD, "ends"), periods)})
