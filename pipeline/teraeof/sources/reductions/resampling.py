"""Means over calendar periods, such as months or years.

A ``Part`` is one variable, and its *notes* are shown to the user later, as warnings. ``Periods``
has an entry for each period that has samples, in order.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time import reading
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.periods import Periods, carry_leads, group_into_periods, parse_rule
from teraeof.errors import InputError
from teraeof.options import Options
from teraeof.sources import parsing, selection
from teraeof.sources.field import Part
from teraeof.sources.reductions.means import make_mean_reader
from teraeof.sources.reductions.reader import coordinates_without, make_reduced_part

_MAX_STEP_IN_PERIODS = 1.1  # the data's usual step may be this much longer than a period
_MAX_PERIODS_NAMED = 3  # in the note about those that are left out


def resample(
    part: Part, options: Options, unselected_time: TimeAxis, fitted_time: TimeAxis | None
) -> Part:
    """Return a variable's means over calendar periods, leaving out periods that lack dates.

    Parameters
    ----------
    part
        The variable, with its dates selected already.
    options
        ``resample`` is the period. One is complete if it has all the dates that ``select`` keeps.
    unselected_time
        The time axis from before the selection.
    fitted_time
        If these are new data for an earlier result, that result's time axis; otherwise None.
    """
    frequency = str(options.resample)
    select = options.select or {}
    season_months = []
    if "season" in select:
        season_months = parsing.parse_season(select["season"])
    rule = parse_rule(frequency, season_months)
    part.time.require_dates("resample")
    part = part.sort_by_time()

    # The source's samples from the selected first date to the last, thinned if the user has
    # selected a step, such as every fifth. The selection of a season or of hours is not applied.
    source = unselected_time.take(selection.in_period(unselected_time, select))
    if source.step.days > _MAX_STEP_IN_PERIODS * rule.days:
        if fitted_time is not None:  # new data may be averaged already, such as winter means
            return part
        raise InputError(
            f"resample={frequency!r} is shorter than the data's step of {source.step.describe()}. "
            "Choose a longer period, or none."
        )

    periods = group_into_periods(
        part.time,
        rule,
        source,
        is_selected=partial(selection.in_calendar, select=select),
        season=season_months,
        earlier=fitted_time,  # so that new data's periods line up with the result's
    )
    if not periods.is_complete.any():
        raise InputError(
            f"The data ({part.time.span}) cover no period of {frequency} "
            "completely. Choose a shorter one. If they hold only some months or hours, name those "
            "with select= (--season, --hour). To accept periods that lack dates, resample with "
            "xarray."
        )
    means = _average_complete_periods(part, periods, options.weight_by_days)

    if season_months:
        month_counts = np.unique(periods.month_counts[periods.is_complete])
        if len(month_counts) > 1:
            means = means.with_note(
                f"The periods of {frequency} cut the season, and hold from {month_counts[0]} to "
                f"{month_counts[-1]} of its months. For one mean a season, use resample='YS'."
            )

    if not periods.is_complete.all():
        incomplete = periods.axis.take(~periods.is_complete)
        means = means.with_note(_describe_left_out(incomplete, frequency))
    return means


def _average_complete_periods(part: Part, periods: Periods, weight_by_days: bool) -> Part:
    """Return the variable whose samples are the means over the complete periods."""
    dim = part.time.dim
    is_complete = periods.is_complete
    n_dates = periods.sizes  # in each period

    is_date_used = np.repeat(is_complete, n_dates)
    trimmed = part.isel({dim: np.flatnonzero(is_date_used)})
    boundaries = np.r_[0, np.cumsum(n_dates[is_complete])]  # between the periods' dates

    weights: tuple[Array, ...] = ()
    days = trimmed.time.days_represented
    if weight_by_days and np.ptp(days) > 0:  # days and instants count alike anyway
        weights = (days.reshape([-1 if other == dim else 1 for other in part.dims]),)
    reader, chunk_edges = make_mean_reader(trimmed, bins={dim: boundaries}, weights=weights)

    time = periods.axis.take(is_complete)
    new_labels = {time.name: time.labels.variable}
    unchanged_coords = coordinates_without(part.array, [dim])
    means = make_reduced_part(trimmed, reader, chunk_edges, coords=[unchanged_coords, new_labels])

    time = carry_leads(time, trimmed.time, boundaries)
    return replace(
        means,
        array=reading.attach_sample_time(means.array, time),
        time=time,
        forecast=None,
        unreduced=part.stored,  # the variable before any reduction, with the left-out dates too
        binned=(*part.binned, dim),  # the dimensions along which it holds means of neighbours
    )


def _describe_left_out(periods: TimeAxis, frequency: str) -> str:
    """Return a note that counts the incomplete periods, and names the first few by their labels."""
    names = [periods.format(number) for number in range(min(periods.size, _MAX_PERIODS_NAMED))]
    if periods.size > _MAX_PERIODS_NAMED:
        names.append("…")
    noun = "period" if periods.size == 1 else "periods"
    return f"Left out {periods.size} incomplete {noun} of {frequency}: {', '.join(names)}."
