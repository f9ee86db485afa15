"""The interval that each forecast is valid for.

A forecast begins at its *start*, and is *valid* a *lead* later. A mean or a total belongs to its
*lead period*, which ends at the lead in GRIB, and is given by the lead's bounds in CF. Times are in
seconds, as ``arithmetic`` defines them. The arrays here have an entry for each forecast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import bounds, leads, time_units
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.arithmetic import DAY, LONGEST_MONTH, Calendar
from teraeof.cf.time.intervals import (
    Intervals,
    find_step,
    infer_intervals_by_lead,
    of_days,
    of_months,
)

# What cfgrib's attributes call values that are over the period up to the lead.
_GRIB_PERIOD_TYPES = ("accum", "avg", "max", "min")
_GRIB_MONTHLY_TYPES = ("fcmean", "fcmax", "fcmin", "fcstdev", "hcmean")
TOTAL_SINCE = "total_since"  # a coordinate with the lead, in hours, from which a total counts
_SHORTEST_MONTH = 28 * DAY


class ValidTimes(NamedTuple):
    """When some forecasts are valid. The arrays are flattened over ``sizes``."""

    sizes: dict[str, int]  # of the dimensions along which the times vary, with the starts' last
    stamps: Array  # the starts
    times: Array  # the starts plus the leads
    intervals: Intervals
    has_periods: bool  # whether the intervals are lead periods, and so need not hold ``times``


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a variable's coordinates and attributes say of the forecasts in it."""

    starts: xr.DataArray  # as dates
    lead: xr.DataArray | None  # a dimension, a scalar, or one lead for each start
    valid_time: xr.Variable | None  # as dates, if they are stored
    lead_periods: xr.Variable | None  # the lead's dimensions × 2, in its units
    is_monthly_mean: bool  # whether each value is over the month that ends at its lead
    lead_spacing: float | None  # between the leads, in their units
    totals_since: xr.Variable | None  # the lead from which each total counts, if GRIB has said

    @classmethod
    def find(
        cls, array: xr.DataArray, labels: xr.DataArray, dataset: xr.Dataset | None
    ) -> "Forecast | None":
        """Return the forecasts of an array whose dated ``labels`` are starts, and else None.

        Labels that are just called "time" are starts if the leads are a dimension beside them, or
        if the valid times are stored. Beside a single lead they are valid times already.
        """
        lead = leads.find_lead(array, labels.name)
        valid_time = _find_stored_valid_time(array, labels)
        if valid_time is None and not (lead is not None and _are_starts(labels, lead)):
            return None

        lead_spacing = None
        if lead is not None and lead.dims != labels.dims and lead.size > 1:
            lead_spacing = find_step(leads.to_numbers(lead), calendar=None).size
        return cls(
            starts=labels,
            lead=lead,
            valid_time=valid_time,
            lead_periods=_find_lead_periods(array, lead, lead_spacing, dataset),
            is_monthly_mean=array.attrs.get("GRIB_dataType") in _GRIB_MONTHLY_TYPES
            and not _is_in_months(lead),
            lead_spacing=lead_spacing,
            totals_since=array[TOTAL_SINCE].variable if TOTAL_SINCE in array.coords else None,
        )

    @property
    def lead_dim(self) -> str | None:
        """The dimension of the leads, unless they are a scalar or lie along the starts."""
        sources = (self.lead, self.valid_time)
        dims = [dim for source in sources if source is not None for dim in source.dims]
        return next((str(dim) for dim in dims if dim not in self.starts.dims), None)

    @property
    def unit(self) -> leads.LeadUnit | None:
        """The unit of the leads, if there are any and it is known."""
        return None if self.lead is None else leads.find_unit(self.lead)

    def isel(self, indexes: Mapping[str, Any]) -> "Forecast":
        """Return the forecasts at some positions along the leads or the starts."""
        changes = {}
        for name in ("starts", "lead", "valid_time", "lead_periods", "totals_since"):
            values = getattr(self, name)
            if values is not None:
                changes[name] = values.isel(indexes, missing_dims="ignore")
        return replace(self, **changes)

    def since_previous_lead(self) -> "Forecast":
        """Return the forecasts as amounts since the previous lead, the first since the start."""
        assert self.lead is not None
        if _is_in_months(self.lead):
            return self
        ends = leads.to_numbers(self.lead)
        periods = np.column_stack([np.r_[0, ends[:-1]], ends])
        return replace(self, lead_periods=xr.Variable((*self.lead.dims, "ends"), periods))

    def find_valid_times(self) -> ValidTimes | None:
        """Return when each forecast is valid, or None if the unit of the leads is not known."""
        if self.valid_time is None and self.unit is None:
            return None
        calendar = Calendar.of(self.starts.values)
        sizes = self._sizes()

        def spread(variable: xr.Variable) -> Array:
            return variable.to_base_variable().set_dims(sizes).values.ravel()

        starts = spread(xr.Variable(self.starts.dims, calendar.to_seconds(self.starts.values)))
        if self.valid_time is not None and not self._counts_months:
            dates = self.valid_time.values
            times = spread(self.valid_time.copy(data=Calendar.of(dates).to_seconds(dates)))
        else:
            assert self.lead is not None
            numbers = spread(xr.Variable(self.lead.dims, leads.to_numbers(self.lead)))
            times = self._add_leads(starts, numbers, calendar)

        periods = None
        if self.is_monthly_mean:
            # Half a month back from the lead lies within the month, on whatever day it ends.
            periods = of_months(calendar.months_of(times - LONGEST_MONTH / 2), 1, calendar)
        elif self.lead_periods is not None and self.unit is not None:
            first, last = (spread(self.lead_periods[..., end]) for end in (0, 1))
            edges = [self._add_leads(starts, numbers, calendar) for numbers in (first, last)]
            periods = bounds.round_to_calendar(Intervals(edges[0], edges[1]), calendar)

        if periods is not None:
            return ValidTimes(sizes, starts, times, periods, has_periods=True)
        intervals = self._infer_intervals(times.reshape(-1, self.starts.size), calendar)
        return ValidTimes(sizes, starts, times, intervals, has_periods=False)

    @property
    def _counts_months(self) -> bool:
        """Whether the leads number months from 1. Stored valid times then say less than they do."""
        return self.lead is not None and leads.is_month_number(self.lead)

    def _sizes(self) -> dict[str, int]:
        """Return the sizes of the dimensions along which the valid times vary, the starts' last."""
        sizes: dict[str, int] = {}
        for source in (self.lead, self.valid_time):
            if source is not None:
                sizes |= {str(dim): size for dim, size in source.sizes.items()}
        start_dim = str(self.starts.dims[0])
        sizes.pop(start_dim, None)
        return sizes | {start_dim: self.starts.size}

    def _add_leads(self, starts: Array, numbers: Array, calendar: Calendar) -> Array:
        """Return each start plus a lead, which is given as a number in the leads' unit."""
        unit = self.unit
        assert unit is not None
        if unit.seconds:
            return starts + np.round(numbers * unit.seconds, 3)

        months, into_month = calendar.split(starts)
        if self._counts_months:  # a forecast that starts within a month has the next as its first
            first_whole_months = months + (into_month >= DAY)
            return calendar.month_starts(first_whole_months + numbers.astype(int) - 1)

        # A fraction of a month is a share of 30 days. Go no further than the 28th, which every
        # month has.
        whole_months, fraction = np.divmod(numbers * unit.months, 1)
        days = np.minimum(into_month // DAY + fraction * 30, 27)
        return calendar.month_starts(months + whole_months.astype(int)) + days * DAY

    def _infer_intervals(self, times: Array, calendar: Calendar) -> Intervals:
        """Return the intervals of forecasts without lead periods. ``times`` are leads × starts.

        Leads that are months apart stand for months, and leads that are days apart for days. With
        a single lead in days or hours, the valid times are read as any other stamps are.
        """
        unit = self.unit
        flat_times = times.ravel()
        start_step = find_step(calendar.to_seconds(self.starts.values), calendar)
        # Starts that are closer than the leads must not share their intervals.
        are_months_apart = bool(start_step.months) or not start_step.size
        if unit is not None and unit.months and (are_months_apart or self._counts_months):
            # A lead in seasons or years is a mean over one, unless the starts are closer than that.
            n_months = min(unit.months, start_step.months or unit.months)
            first_times = flat_times
            if self.lead is not None and (leads.to_numbers(self.lead) % 1 == 0.5).all():
                first_times = calendar.add_months(flat_times, -(n_months // 2))  # they are middles
            return of_months(calendar.months_of(first_times), n_months, calendar)

        if unit is not None and self.lead_spacing:
            spacing = self.lead_spacing * unit.seconds
            if spacing < DAY or 0 < start_step.size < DAY:
                return Intervals(flat_times, flat_times)
            if spacing < _SHORTEST_MONTH:
                return of_days(flat_times)
            if are_months_apart:
                return of_months(calendar.months_of(flat_times), 1, calendar)

        return infer_intervals_by_lead(times, calendar)


def find_periods_before(array: xr.DataArray, labels: xr.DataArray, ends: Array) -> Intervals | None:
    """Return the periods that end at an axis of valid times, if it has GRIB's totals or means.

    Each begins at the valid time before it, but not before its own start. ``ends`` are in seconds.
    """
    if array.attrs.get("GRIB_stepType") not in _GRIB_PERIOD_TYPES or (np.diff(ends) <= 0).any():
        return None
    lead = leads.find_lead(array, labels.name)
    unit = None if lead is None else leads.find_unit(lead)
    if lead is None or unit is None or lead.dims != labels.dims or not unit.seconds:
        return None

    step = find_step(ends, calendar=None).size
    since_previous = np.diff(ends, prepend=ends[0] - step)
    lengths = np.minimum(since_previous, leads.to_numbers(lead) * unit.seconds)
    return Intervals(ends - lengths, ends) if step and lengths.any() else None


def has_months_at_uneven_leads(dataset: xr.Dataset) -> bool:
    """Return whether a GRIB file has monthly means whose leads, in hours, differ between starts.

    cfgrib then gives every start all of those leads, of which most end within a month.
    """
    types = {variable.attrs.get("GRIB_dataType") for variable in dataset.data_vars.values()}
    if types.isdisjoint(_GRIB_MONTHLY_TYPES) or "valid_time" not in dataset.coords:
        return False
    dates = time_units.decode_dates(dataset["valid_time"].variable).values
    calendar = Calendar.of(dates)
    _, into_month = calendar.split(calendar.to_seconds(dates))
    return bool(into_month.any())


def _is_in_months(lead: xr.DataArray | None) -> bool:
    """Return whether a lead counts months. It then names a month, and not the end of one."""
    unit = None if lead is None else leads.find_unit(lead)
    return unit is not None and unit.months > 0


def _are_starts(labels: xr.DataArray, lead: xr.DataArray) -> bool:
    """Return whether the labels beside a lead are the forecasts' starts."""
    if leads.is_start(labels) or leads.counts_from_time(lead):
        return True
    is_dimension = lead.ndim == 1 and lead.dims != labels.dims
    return is_dimension and leads.find_unit(lead) is not None and not leads.is_valid_time(labels)


def _find_stored_valid_time(array: xr.DataArray, labels: xr.DataArray) -> xr.Variable | None:
    """Return the dates of a coordinate that says when each forecast is valid, or None."""
    for name, coordinate in array.coords.items():
        if name == labels.name or labels.dims[0] not in coordinate.dims:
            continue
        is_declared = leads.is_start(labels) and leads.is_valid_time(coordinate)
        if name == "valid_time" or is_declared:
            dates = time_units.decode_dates(coordinate.variable, name)
            if time_labels.is_dated(dates):
                return dates.to_base_variable().load()
    return None


def _find_lead_periods(
    array: xr.DataArray,
    lead: xr.DataArray | None,
    spacing: float | None,
    dataset: xr.Dataset | None,
) -> xr.Variable | None:
    """Return the first and last lead of the period that each value is over, or None if not known.

    CF gives the lead bounds. GRIB says only that each period ends at its lead, and cfgrib how long
    the first one is.
    """
    if lead is None:
        return None
    dims = (*lead.dims, "ends")

    bounds_name = None if dataset is None else time_labels.find_bounds_name(dataset, lead)
    if dataset is not None and bounds_name is not None:
        stored = dataset.variables[bounds_name].transpose(*lead.dims, ...)
        numbers = leads.to_numbers(stored)
        if lead.dtype.kind == "m" and stored.dtype.kind != "m":  # only the lead was decoded
            numbers = numbers * (time_units.find_seconds_per_unit(lead.encoding.get("units")) or 0)
            numbers = numbers / 3600
        periods = np.sort(numbers.reshape(*lead.shape, 2))
        return xr.Variable(dims, periods) if np.diff(periods).any() else None

    if array.attrs.get("GRIB_stepType") not in _GRIB_PERIOD_TYPES or _is_in_months(lead):
        return None
    ends = leads.to_numbers(lead)
    if spacing:
        order = np.argsort(ends)
        starts = np.empty_like(ends)
        starts[order] = np.r_[max(ends.min() - spacing, 0), ends[order[:-1]]]
        return xr.Variable(dims, np.stack([starts, ends], axis=-1))

    first, last = (array.attrs.get(f"GRIB_{key}") for key in ("startStep", "endStep"))
    if isinstance(first, int | np.integer) and isinstance(last, int | np.integer) and first < last:
        return xr.Variable(dims, np.stack([ends - (last - first), ends], axis=-1))
    return None
