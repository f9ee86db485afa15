"""Means over calendar periods, such as months or years.

A ``Part`` is one variable, and its *notes* are shown to the user later, as warnings. ``Periods``
has arrays with a row for each period that has dates, in order: its label, its number of dates, its
number of months with dates, its start and end, and whether it is complete.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.cf.time.periods import Periods, group_into_periods, parse_rule
from teraeof.errors import InputError
from teraeof.sources import parsing, selection
from teraeof.sources.field import Part
from teraeof.sources.reductions.means import make_mean_reader
from teraeof.sources.reductions.reader import coordinates_without, make_reduced_part

_SECONDS_PER_DAY = 86_400
_MAX_STEP_IN_PERIODS = 1.1  # the data's usual step may be this much longer than a period
_MAX_PERIODS_NAMED = 3  # in the note about those that are left out


def resample(
    part: Part,
    frequency: str,
    unselected_time: xr.DataArray,
    select: Mapping[str, Any],
    fitted_time: xr.DataArray | None,
) -> Part:
    """Return a variable's means over calendar periods, leaving out periods that lack dates.

    Parameters
    ----------
    part
        The variable, with its dates selected already.
    frequency
        The period as pandas names it, such as "MS" for months.
    unselected_time
        The time axis from before the selection.
    select
        The user's selection. A period is complete if it has all the dates that this lets through.
    fitted_time
        If these are new data for an earlier result, that result's time axis; otherwise None.
    """
    season_months = []
    if "season" in select:
        season_months = parsing.parse_season(select["season"])
    rule = parse_rule(frequency, season_months)
    if not times.is_dated(part.time):
        raise InputError(f"resample needs dates, and {times.explain_lack_of_dates(part.time)}.")
    part = part.sort_by_time()

    # The source's dates from the selected first date to the last, thinned if the user has selected
    # a step, such as every fifth date. The selection of a season or of hours is not applied here.
    all_dates = unselected_time[selection.in_period(unselected_time, select)]
    step_days = times.compute_median_step(all_dates)
    mean_period_seconds = rule.seconds
    if step_days * _SECONDS_PER_DAY > _MAX_STEP_IN_PERIODS * mean_period_seconds:
        if fitted_time is not None:  # new data may be averaged already, such as winter means
            return part
        raise InputError(
            f"resample={frequency!r} is shorter than the data's step of {step_days:.3g} days. "
            "Choose a longer period, or none."
        )

    is_in_season_and_hours = partial(selection.in_calendar, select=select)
    periods = group_into_periods(
        part.time,
        rule,
        source_dates=all_dates,
        is_selected=is_in_season_and_hours,
        season=season_months,
        earlier_labels=fitted_time,  # so that new data's periods line up with the result's
    )
    if not periods.is_complete.any():
        raise InputError(
            f"The data ({times.format_span(part.time)}) cover no period of {frequency} "
            "completely. Choose a shorter one. If they hold only some months or hours, name those "
            "with select= (--season, --hour). To accept periods that lack dates, resample with "
            "xarray."
        )
    means = _average_complete_periods(part, periods)

    if season_months:
        month_counts = np.unique(periods.month_counts[periods.is_complete])
        if len(month_counts) > 1:
            means = means.with_note(
                f"The periods of {frequency} cut the season, and hold from {month_counts[0]} to "
                f"{month_counts[-1]} of its months. For one mean a season, use resample='YS'."
            )

    incomplete_labels = periods.labels[~periods.is_complete]
    if incomplete_labels.size > 0:
        means = means.with_note(_describe_left_out(incomplete_labels, frequency))
    return means


def _average_complete_periods(part: Part, periods: Periods) -> Part:
    """Return the variable whose samples are the means over the complete periods."""
    time = part.time
    dim = str(time.dims[0])
    is_complete = periods.is_complete
    n_dates = periods.sizes  # in each period

    is_date_used = np.repeat(is_complete, n_dates)
    trimmed = part.isel({dim: np.flatnonzero(is_date_used)})
    boundaries = np.r_[0, np.cumsum(n_dates[is_complete])]  # between the periods' dates
    reader, chunk_edges = make_mean_reader(trimmed, bins={dim: boundaries})

    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    new_time = {time.name: (dim, periods.labels[is_complete], attrs)}
    unchanged_coords = coordinates_without(part.array, [dim])
    means = make_reduced_part(trimmed, reader, chunk_edges, coords=[unchanged_coords, new_time])
    return replace(
        means,
        unreduced=part.stored,  # the variable before any reduction, with the left-out dates too
        binned=(*part.binned, dim),  # the dimensions along which it holds means of neighbours
        intervals=xr.Variable((dim, "ends"), periods.intervals[is_complete]),
    )


def _describe_left_out(labels: Array, frequency: str) -> str:
    """Return a note that counts the incomplete periods, and names the first few by their dates."""
    names = [times.format_label(date) for date in labels[:_MAX_PERIODS_NAMED]]
    if len(labels) > _MAX_PERIODS_NAMED:
        names.append("…")
    noun = "period" if len(labels) == 1 else "periods"
    return f"Left out {len(labels)} incomplete {noun} of {frequency}: {', '.join(names)}."
