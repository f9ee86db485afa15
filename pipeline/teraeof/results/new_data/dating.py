"""Dating new data as a result's own were, where their stamps alone leave it open.

A ``Part`` is one variable of the new data, opened but not yet read, and a *note* on it becomes a
warning. A *habit* is how a source stamps its samples. The result's *record* has its options, and
the facts about each fitted variable.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import xarray as xr

from teraeof.cf.time import leads, reading, restamping, time_units
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.lead_in_words import describe_sample
from teraeof.cf.time.restamping import Habit
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError
from teraeof.legacy.dates import attach_format_1_times, decode_as_format_1
from teraeof.preparation.terms import ANNUAL_STEP
from teraeof.results.record import Record
from teraeof.sources.field import Field, Part
from teraeof.sources.opening.forecasts import find_lead_dim

_FEWEST_SEASONS = 3  # fewer stamps are taken for chosen dates, and not for a record of seasons
_LONGER = 1.5  # a sample that is this many times as long as another is of another kind


def choose_decoder(record: Record) -> Decoder:
    """Return the function that turns new data's stored times into dates, as the fit's were."""
    if record.is_format_1:
        return decode_as_format_1
    if not _has_trend_by_numbers(record):
        return time_units.decode_dates

    def decode_others(variable: xr.Variable, name: Hashable) -> xr.Variable:
        is_as_fitted = variable.attrs.get("units") == record.time.labels.attrs.get("units")
        return variable if is_as_fitted else time_units.decode_dates(variable, name)

    return decode_others


def _has_trend_by_numbers(record: Record) -> bool:
    """Return whether an earlier release fitted a trend to numbers, which may now be dates."""
    terms = record.field_details.terms
    return record.is_before_format_4 and terms.detrend and not terms.dated


def choose_table_options(record: Record) -> dict[str, Any] | None:
    """Return the fit's options for tables. Earlier releases fitted their cycles by UTC."""
    options = record.fit_options
    went_by_dates = record.field_details.terms.uses_time or options.resample
    if record.is_before_format_4 and went_by_dates:
        return {"clock": "utc"} | (options.csv or {})
    return options.csv


def date_as_fitted(record: Record, name: str, part: Part) -> Part:
    """Return a whole variable with its samples dated as those of the fitted variable ``name``."""
    variable = record.field_details.variables[name]
    if record.is_format_1:
        array = attach_format_1_times(part.array, part.sample_dims)
        time = reading.time_axis_of(array, part.sample_dims)
        part = replace(part, array=array, time=time, forecast=None, as_format_1=True)
    elif _has_trend_by_numbers(record):
        part = _count_as_fitted(record, part)
    elif record.is_before_format_4 and record.field_details.terms.uses_time:
        part = _date_forecasts_as_format_3(record, name, part)

    habit: Habit | None
    if variable.habit:
        habit = Habit(*variable.habit)
    else:  # the result did not store it, but its own samples show it unless they are means
        habit = None if record.fit_options.resample else Habit.of(record.time)
    return _read_by_habit(record, name, part, habit)


def had_leads(record: Record, name: str) -> bool:
    """Return whether a fitted variable had a dimension of leads, among its samples or its cells."""
    fitted_arrays = (record.samples, record.parts[name]["mean"])
    return any(find_lead_dim(array, record.time.dim) for array in fitted_arrays)


def _count_as_fitted(record: Record, part: Part) -> Part:
    """Return a variable on its axis of numbers, if it has the fitted one, whatever dates it has."""
    fitted = record.time.labels
    labels = part.array.coords.get(fitted.name)
    if labels is None or labels.dtype.kind not in "iuf":
        return part
    return replace(part, time=reading.axis_of_numbers(labels), forecast=None)


def _date_forecasts_as_format_3(record: Record, name: str, part: Part) -> Part:
    """Return forecasts dated as an earlier release dated the fitted ones, whose cycle it stored.

    It knew no lead periods, and took forecasts whose leads it could not read to be at their starts.
    """
    fitted_labels = record.time.labels
    if part.forecast is None or fitted_labels.name != part.time.name:
        return part

    dated_by = record.field_details.variables[name].dated_by
    starts = reading.time_axis_of(part.array, part.sample_dims)
    if dated_by == reading.BY_VALID_TIME:
        forecast = replace(part.forecast, lead_periods=None, is_monthly_mean=False)
        time = reading.with_forecast(starts, forecast, part.sample_dims)
        return replace(part, time=time, forecast=forecast)

    has_lead_dim = had_leads(record, name)
    were_leads_averaged = part.forecast.lead_dim in record.fit_options.averaged_dims
    if dated_by is None and (leads.is_start(fitted_labels) or has_lead_dim or were_leads_averaged):
        return replace(part, time=starts, forecast=None)
    return part


def _read_by_habit(record: Record, name: str, part: Part, habit: Habit | None) -> Part:
    """Return a variable without bounds with the fitted intervals, if it is stamped as those were.

    A DataArray that is taken from its Dataset leaves its bounds behind. A mean of January that is
    stamped on 1 February would then have February's climatology removed. Such stamps are moved only
    if the variable has the fitted one's name, and its time axis still names the lost bounds.
    """
    own_time = part.time
    fit_had_moved = record.field_details.variables[name].dated_by == reading.BY_BOUNDS
    may_move = fit_had_moved and part.name == name and restamping.has_lost_bounds(own_time)
    time = restamping.read_by_habit(own_time, habit, may_move)
    if time is own_time:
        return part
    part = replace(part, time=time)

    stamp = own_time.format(0)
    if time.is_whole_months and (time.months != own_time.months).any():
        return part.with_note(
            f"The bounds of {time.name} are not with {part.name}, so its stamps are read as the "
            f"fitted ones were: {stamp} stands for {describe_sample(time, 0)}. "
            "To be sure, pass the path, or the whole Dataset."
        )

    if not _may_be_misread(record, own_time, time):
        return part
    return part.with_note(
        f"{stamp} is taken for {_describe_length(time)}, since the fitted data were stamped so. If "
        f"it stands for another length of time, give {time.name} bounds."
    )


def _may_be_misread(record: Record, own: TimeAxis, as_fitted: TimeAxis) -> bool:
    """Return whether stamps that are read as the fitted ones could well mean something else.

    That matters if a seasonal cycle is removed, since a season's or a year's is not a month's.
    """
    terms = record.field_details.terms
    if not terms.is_seasonal or record.is_before_format_4 or record.fit_options.resample:
        return False
    if own.size == 1:  # a day and its month have the same month's mean, but other harmonics
        return terms.anomaly == "harmonic" and as_fitted.is_whole_months
    if not own.is_doubtful or own.size < _FEWEST_SEASONS or own.step.is_like(record.time.step):
        return False
    return own.step.months < 12 or own.lengths.min() >= ANNUAL_STEP


def _describe_length(time: TimeAxis) -> str:
    """Return what the first sample stands for: its months, or else that it is one day or moment."""
    return describe_sample(time, 0) if time.is_whole_months else "that day or moment alone"


def date_seasons_as_fitted(record: Record, part: Part) -> Part:
    """Return selected and reduced data with the fitted seasons' intervals, if stamped as those.

    They may have been means already, or be one month a year that was fitted without its bounds.
    """
    if record.fit_options.resample is None and not record.time.is_doubtful:
        return part
    time = restamping.read_by_habit(part.time, Habit.of(record.time), may_move=False)
    return replace(part, time=time)


def check_times(record: Record, field: Field) -> None:
    """Raise if the fitted trend or seasonal cycle cannot be removed at the times of new data."""
    terms = record.field_details.terms  # which mean, cycle and trend the fit actually removed
    if terms.detrend:
        record.time.check_same_units(field.time, "The fitted data and these")

    if terms.anomaly in ("month", "dayofyear"):
        _check_not_longer_than_fitted(
            record.time.by_lead_and_start, field.time.by_lead_and_start, terms.anomaly
        )

    # A fit that was asked for a seasonal cycle has only a mean, if its samples were annual.
    lacks_cycle = record.fit_options.anomaly not in ("mean", None) and not terms.is_seasonal
    if lacks_cycle and _is_finer_than_annual(field.time):
        raise InputError(
            "The fit had one sample a year, so it knows no seasonal cycle to take from these data. "
            "Pass annual values, or anomalies to a fit with anomaly='mean'."
        )


def _check_not_longer_than_fitted(fitted: TimeAxis, time: TimeAxis, anomaly: str) -> None:
    """Raise if samples are means over many of the months or days that each have a fitted mean."""
    if not (time.is_dated and fitted.is_dated) or time.is_doubtful or not time.is_whole_months:
        return
    longest_fitted = max(fitted.lengths.max(), 31 if anomaly == "month" else 1)
    if time.lengths.min() > _LONGER * longest_fitted:
        raise InputError(
            f"These samples are means such as of {describe_sample(time, 0)}, and the climatology "
            f"has a value for each {'month' if anomaly == 'month' else 'day'}. Project the finer "
            "data and average the PCs, or fit with anomaly='harmonic', which serves any means."
        )


def _is_finer_than_annual(time: TimeAxis) -> bool:
    """Return whether an axis has several dates a year."""
    return time.is_dated and 0 < time.step.days < ANNUAL_STEP
