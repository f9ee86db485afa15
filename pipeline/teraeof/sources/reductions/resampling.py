"""Means over calendar periods."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time import times
from teraeof.cf.time.periods import parse_rule, periods_of
from teraeof.errors import InputError
from teraeof.sources import selection
from teraeof.sources.field import Part
from teraeof.sources.reductions.means import mean_reader
from teraeof.sources.reductions.reader import coordinates_off, reduced_part

_NAMED = 3  # of the periods that are left out


def resampled(
    part: Part,
    text: str,
    whole: xr.DataArray,
    select: Mapping[str, Any],
    fitted: xr.DataArray | None,
) -> Part:
    """``whole`` is the time axis before ``select``, and ``fitted`` that of an earlier result."""
    season = selection.months_of(select["season"]) if "season" in select else []
    rule = parse_rule(text, season)
    if not times.is_dated(part.time):
        raise InputError(f"resample needs dates, and {times.undated(part.time)}.")
    part, whole = part.in_order(), whole[selection.in_period(whole, select)]
    time, dim = part.time, str(part.time.dims[0])
    if (step := times.usual_step(whole)) * 86_400 > 1.1 * rule.seconds:
        if fitted is not None:  # they are such means already, as of winters
            return part
        raise InputError(
            f"resample={text!r} is shorter than the data's step of {step:.3g} days. "
            "Choose a longer period, or none."
        )
    found = periods_of(
        time, rule, whole, partial(selection.in_calendar, select=select), season, fitted
    )
    if not found.is_complete.any():
        raise InputError(
            f"The data ({times.span(time)}) cover no period of {text} completely. Choose a shorter "
            "one. If they hold only some months or hours, name those with select= (--season, "
            "--hour). To accept periods that lack dates, resample with xarray."
        )
    kept = part.isel({dim: np.flatnonzero(np.repeat(found.is_complete, found.sizes))})
    bins = np.r_[0, np.cumsum(found.sizes[found.is_complete])]
    attrs = {key: value for key, value in time.attrs.items() if key != "bounds"}
    dates = {time.name: (dim, found.labels[found.is_complete], attrs)}
    made = reduced_part(
        kept, *mean_reader(kept, {dim: bins}), [coordinates_off(part.array, [dim]), dates]
    )
    intervals = xr.Variable((dim, "ends"), found.intervals[found.is_complete])
    made = replace(made, unreduced=part.stored, binned=(*part.binned, dim), intervals=intervals)
    if season and len(months := np.unique(found.months[found.is_complete])) > 1:
        made = made.noting(
            f"The periods of {text} cut the season, and hold from {months[0]} to {months[-1]} "
            "of its months. For one mean a season, use resample='YS'."
        )
    if not (lost := found.labels[~found.is_complete]).size:
        return made
    named = ", ".join(map(times.label, lost[:_NAMED])) + ", …" * (len(lost) > _NAMED)
    count = "1 incomplete period" if len(lost) == 1 else f"{len(lost)} incomplete periods"
    return made.noting(f"Left out {count} of {text}: {named}.")
