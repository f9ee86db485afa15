"""Forecasts as a part of a field: running totals undone, one lead taken, or all leads in a row.

A forecast begins at its *start*, and is *valid* a *lead* later. The dimension of the leads may be
one of the cells' or one of the samples'. Or the leads and the starts are *joined* into one axis of
valid times, as ERA5's hourly rain needs: it has two starts a day, with twelve leads each.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import accumulation, leads, reading, valid_times
from teraeof.cf.time.forecasts import Forecast
from teraeof.cf.time.strides import Stride
from teraeof.errors import InputError
from teraeof.options import Options
from teraeof.sources.field import Part
from teraeof.sources.parsing import parse_days, parse_number, parse_season
from teraeof.sources.reductions.leads import join_leads, take_differences

VALID_TIME = "valid_time"  # as a sample dimension, it asks for the leads to be joined
_UNDONE = "accumulation"  # marks amounts per step, such as a reconstruction, as no running totals
_MAX_LISTED_LEADS = 30


def should_join_leads(forecast: Forecast | None, options: Options, is_wanted: bool = False) -> bool:
    """Return whether to join the leads, where the user has not named the sample dimensions.

    That is done if no time is forecast twice, and if the forecasts either leave no time out, or are
    to be selected by season, averaged or filtered in time, or one axis ``is_wanted`` anyway.
    """
    select = options.select or {}
    if forecast is None or forecast.lead_dim is None or select.get("step") is not None:
        return False
    if forecast.lead_dim in (*options.averaged_dims, *(options.coarsen or ())):
        return False
    if options.accumulated and (by_lead := accumulation.find_increments_by_lead(forecast)):
        _, forecast = by_lead

    joined = valid_times.join(forecast, VALID_TIME)
    if joined is None or joined.repeated is not None or not joined.leads.any():
        return False
    needs_one_axis = options.resample or options.periods or select.get("season") is not None
    return is_wanted or bool(needs_one_axis) or joined.time.runs[-1] == 0


def find_lead_dim(array: xr.DataArray, time_dim: str) -> str | None:
    """Return the dimension along which select={"step": ...} takes a lead, or None."""
    if "step" in array.dims and time_dim != "step":
        return "step"
    lead = leads.find_lead(array, time_dim)
    if lead is None or lead.ndim == 0 or lead.dims[0] == time_dim:
        return None
    return str(lead.dims[0])


def undo_accumulation(part: Part) -> Part:
    """Return a variable of totals since each start as the amounts in each step."""
    by_lead = part.forecast and accumulation.find_increments_by_lead(part.forecast)
    in_time = None if part.forecast else accumulation.find_increments_in_time(part.array, part.time)
    if by_lead:
        increments, forecast = by_lead
    elif in_time:
        increments, time = in_time
    else:
        raise InputError(
            f"accumulated=True needs several leads for each start, and {part.name} has no "
            "coordinate that gives them. Add one, such as forecast_period in hours along time."
        )
    if not increments.later.size:
        raise InputError(f"{part.name} has no lead after its start, so no total has grown.")

    amounts = take_differences(part, increments)
    amounts = replace(amounts, array=amounts.array.assign_attrs({_UNDONE: "undone"}))
    amounts = _with_forecast(amounts, forecast) if by_lead else replace(amounts, time=time)
    if increments.are_even:
        return amounts
    return amounts.with_note(
        f"The steps of {part.name} differ in length, and so do their amounts. To compare like with "
        "like, take leads that are evenly spaced."
    )


def may_be_accumulated(part: Part) -> bool:
    """Return whether a variable has the leads of running totals, and is not of amounts already."""
    if _UNDONE in part.array.attrs:
        return False
    if part.forecast is not None:
        return part.forecast.lead_dim is not None
    return accumulation.find_increments_in_time(part.array, part.time) is not None


def _with_forecast(part: Part, forecast: Forecast | None) -> Part:
    """Return a variable whose samples are dated by these forecasts, and no longer by its own."""
    if forecast is None:
        return part
    starts = reading.time_axis_of(part.array, part.sample_dims)
    time = reading.with_forecast(starts, forecast, part.sample_dims)
    return replace(part, time=time, forecast=forecast)


def take_lead(part: Part, select: Mapping[str, Any]) -> tuple[Part, Mapping[str, Any]]:
    """Return a variable at the lead that is selected as "step", and the rest of the selection.

    If the variable has no dimension of leads, "step" stays in the selection as a stride in time.
    """
    lead_dim = find_lead_dim(part.array, part.time.dim)
    if lead_dim is None or "step" not in select or isinstance(select["step"], Stride):
        return part, select

    lead = leads.find_lead(part.array, part.time.name)
    if lead is None or lead.dims != (lead_dim,):
        lead = part.array[lead_dim]
    part = part.isel({lead_dim: _find_lead_positions(lead, select["step"])})
    rest = {key: value for key, value in select.items() if key != "step"}
    return _with_forecast(part, part.forecast), rest


def _find_lead_positions(lead: xr.DataArray, wanted: Any) -> Array:
    """Return the positions of one lead, given as a duration or as a number.

    A number is a label as it stands, or hours where the labels are durations.
    """
    numbers = leads.to_numbers(lead)
    unit = leads.find_unit(lead)

    wanted_number = parse_number(wanted)
    if wanted_number is None and unit is not None:
        wanted_number = _count_units(wanted, unit)
    if wanted_number is not None:
        positions = np.flatnonzero(np.isclose(numbers, wanted_number))
        if positions.size:
            return positions

    listed = ", ".join(f"{number:g}" for number in numbers[:_MAX_LISTED_LEADS])
    unit_name = "hours" if lead.dtype.kind == "m" else lead.attrs.get("units", "")
    choices = f"{listed} {unit_name}".strip()
    raise InputError(f"The data have no step {wanted!r}. They have {choices}.")


def _count_units(duration: Any, unit: leads.LeadUnit) -> float | None:
    """Return a duration such as "6h" or "2 months" in a lead's unit, or None if it is in none."""
    match = re.fullmatch(r"([\d.]+) ?([A-Za-z]+)", str(duration).strip())
    number = match and parse_number(match[1])
    if number == 0:
        return 0
    if unit.days:
        return parse_days("step", duration) / unit.days

    its_unit = match and leads.find_unit(xr.DataArray(0, attrs={"units": match[2]}))
    return (
        number * its_unit.months / unit.months if number and its_unit and its_unit.months else None
    )


def date_means_over_leads(part: Part, options: Options) -> Part:
    """Return a variable whose leads are to be averaged, dated by the period that they cover."""
    forecast = part.forecast
    if forecast is None or forecast.lead_dim not in options.averaged_dims:
        return part
    time = reading.with_mean_over_leads(part.time, forecast)

    season = (options.select or {}).get("season")
    if season is not None:
        months = parse_season(season)
        in_season = time.take(np.isin(time.months, months))
        if in_season.size and not set(in_season.covered_months) <= set(months):
            raise InputError(
                f"The mean over {forecast.lead_dim} has months outside the season. For the mean of "
                "the leads within it, pass resample='YS' instead of average."
            )
    return replace(part, time=time, forecast=None)


def join_into_valid_times(part: Part, dim: str, may_sample: bool) -> Part:
    """Return a variable with its leads and starts as one dimension, ``dim``, of valid times.

    With ``may_sample``, the empty maps at either end are left out.
    """
    joined = part.forecast and valid_times.join(part.forecast, dim)
    if not joined:
        raise InputError(
            f"{part.name} has no valid times, since the units of its leads are not known. Set "
            "their attribute units, such as 'hours' or 'months'."
        )
    if joined.repeated is not None:
        raise InputError(
            f"{part.name} has several forecasts for {joined.repeated}, so they are no single "
            "record. Take one lead with select={'step': ...} (--step), or pool them all with "
            f"dim={list(part.sample_dims)}."
        )

    kept = _without_padding(part, joined) if may_sample else slice(None)
    time = joined.time.take(kept)
    return join_leads(part, time, joined.leads[kept], joined.starts[kept])


def _without_padding(part: Part, joined: valid_times.JoinedForecasts) -> slice:
    """Return the samples from the first to the last whose map has values.

    A record seldom begins with the first lead of a start, or ends with the last. The absent maps
    are then filled with NaN, and would make their days look complete. Only the first and the last
    start are read, each from the outside up to a map that has values.
    """
    assert part.forecast is not None
    lead_dim, start_dim = part.sample_dims[-2:]
    # Look at the stored totals, which are also there if the variable is computed by Dask.
    stored = part.stored.array
    stored_leads = leads.to_numbers(stored[lead_dim])
    own_leads = leads.to_numbers(part.array[lead_dim])

    def is_padding(sample: int, start: int) -> bool:
        if joined.starts[sample] != start:
            return False
        is_its_lead = stored_leads == own_leads[joined.leads[sample]]
        return bool(stored.isel({lead_dim: is_its_lead, start_dim: start}).isnull().all())

    first, last = 0, joined.time.size - 1
    while first < last and is_padding(first, joined.starts[0]):
        first += 1
    while last > first and is_padding(last, joined.starts[-1]):
        last -= 1
    return slice(first, last + 1)


def note_unread_leads(part: Part, options: Options) -> Part:
    """Return a variable with a warning if its forecasts are dated by their starts by default."""
    forecast = part.forecast
    if forecast is None or forecast.lead is None or not leads.to_numbers(forecast.lead).any():
        return part

    lead_dim = forecast.lead_dim
    if lead_dim in part.space_dims and part.array.sizes[lead_dim] > 1:
        if options.dim or lead_dim in options.averaged_dims:
            return part
        return part.with_note(
            f"The leads along {lead_dim} are taken as cells, so each sample is one start with all "
            f"its leads. To confirm that, pass dim={part.time.dim!r}. To pool the leads, pass "
            f"dim={[lead_dim, part.time.dim]}, or take one with select={{'step': ...}} (--step)."
        )
    if forecast.unit is None and forecast.valid_time is None:
        return part.with_note(
            f"The units of {forecast.lead.name} are not known, so the forecasts are dated by their "
            "starts. Set its attribute units, such as 'hours', 'weeks' or 'months'."
        )
    return part
