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

    has_lead_dim = leads.find_lead(record.samples, fitted_labels.name) is not None
    if dated_by is None and (leads.is_start(fitted_labels) or has_lead_dim):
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
            f"fitted ones were: {stamp} stands for {time.format(0)[: len('YYYY-MM')]}. "
            "To be sure, pass the path, or the whole Dataset."
        )

    # Harmonics differ between a day, its month and a season, which stamps may not tell apart.
    terms = record.field_details.terms
    could_be_other = time.size == 1 or 1 < own_time.step.months < 12
    if (
        terms.anomaly == "harmonic"
        and terms.over_intervals
        and time.is_whole_months
        and could_be_other
    ):
        return part.with_note(
            f"{stamp} is taken for {describe_sample(time, 0)}, since the fitted data were stamped "
            f"so. If it is a day or a season, give {time.name} bounds."
        )
    return part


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

    # A fit that was asked for a seasonal cycle has only a mean, if its samples were annual.
    lacks_cycle = record.fit_options.anomaly not in ("mean", None) and not terms.is_seasonal
    if lacks_cycle and _is_finer_than_annual(field.time):
        raise InputError(
            "The fit had one sample a year, so it knows no seasonal cycle to take from these data. "
            "Pass annual values, or anomalies to a fit with anomaly='mean'."
        )


def _is_finer_than_annual(time: TimeAxis) -> bool:
    """Return whether an axis has several dates a year."""
    return time.is_dated and 0 < time.step.days < ANNUAL_STEP
