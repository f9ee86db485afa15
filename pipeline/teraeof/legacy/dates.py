"""Decoding time axes by the rules of the releases that wrote results of format 1.

Those releases dated each sample by its label on the time axis alone. They ignored time bounds and
the valid times of forecasts, and decoded only units of the form "days since 1900-01-01". So a
January mean that is labelled 1 February counted as February. The seasonal cycle and trend in such a
result were fitted to those dates, and new data must be dated by the same rules to match them.

The coordinate ``SAMPLE_TIME``, where an array has it, overrides the labels as the samples' dates.
"""

import re
from collections.abc import Hashable
from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import time_units
from teraeof.cf.time.labels import SAMPLE_TIME
from teraeof.muting import muting_warnings

_AS_FITTED = "time as it was read for the fit"  # the long name of such a SAMPLE_TIME
_MONTH_ROUNDING = 1e-6  # so that 2.9999999 months count as 3
_DAYS_PER_MONTH = 30  # to turn a fraction of a month into days
_SHORTEST_MONTH_DAYS = 28
_MONTHS_OR_YEARS_SINCE = re.compile(
    r"\s*(?P<unit>month|year)s?\s+since\s+(?P<year>\d+)-(?P<month>\d+)(?:-(?P<day>\d+))?",
    re.IGNORECASE,
)


def decode_as_format_1(variable: xr.Variable, name: Hashable = None) -> xr.Variable:
    """Decode a variable in units of "<unit> since <date>", by the first of three ways that works.

    Any other variable, or one that cannot be decoded, is returned itself and not as a copy.
    ``name`` is ignored: it gives this function the signature of ``time_units.decode_dates``.
    """
    if not time_labels.counts_from_a_date(variable):
        return variable

    attrs = {
        key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")
    }
    for decode in (_decode_with_xarray, _decode_gregorian_months, _decode_with_year_zero):
        with suppress(ValueError, OverflowError), muting_warnings():
            return xr.Variable(variable.dims, decode(variable), attrs)
    return variable


def _decode_with_xarray(variable: xr.Variable) -> Array:
    """Return the dates that xarray makes of a variable."""
    return xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).values


def _decode_gregorian_months(variable: xr.Variable) -> Array:
    """Return Gregorian dates for months or years since an epoch, whatever the stated calendar."""
    match = _MONTHS_OR_YEARS_SINCE.match(variable.attrs["units"])
    if not match:
        raise ValueError("not counted in months or years")

    months_per_unit = 12 if match["unit"].lower() == "year" else 1
    months = variable.values * months_per_unit
    whole_months = np.floor(months + _MONTH_ROUNDING).astype(int)
    epoch_month = np.datetime64(f"{int(match['year']):04d}-{int(match['month']):02d}")
    month_starts = (epoch_month + whole_months).astype("datetime64[D]")

    # A fraction of a month adds days to the epoch's day of the month, up to the 28th at most. So
    # 1.5 "months since 2000-01-01" is 16 February.
    epoch_day = int(match["day"] or 1)
    extra_days = np.round((months - whole_months) * _DAYS_PER_MONTH).astype(int)
    days_after_first = np.clip(epoch_day - 1 + extra_days, 0, _SHORTEST_MONTH_DAYS - 1)
    return (month_starts + days_after_first).astype("datetime64[s]")


def _decode_with_year_zero(variable: xr.Variable) -> Array:
    """Return proleptic Gregorian dates, in which an epoch may lie in the year 0."""
    units = variable.attrs["units"].lower()
    return cftime.num2date(variable.values, units, "proleptic_gregorian", has_year_zero=True)


def attach_format_1_times(labelled: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.DataArray:
    """Return the array with its samples dated by the rules of format 1.

    Where those rules and the present ones read the time axis differently, ``SAMPLE_TIME`` is set to
    format 1's reading. For example, labels such as 199001 are dates by the present rules, but stay
    plain numbers here. ``dims`` are the dimensions that count the samples.
    """
    # Drop the dates that format 1 did not see: those from bounds or valid times, and any auxiliary
    # coordinate that spells dates as text.
    labelled = labelled.drop_vars(SAMPLE_TIME, errors="ignore")
    text_dates = []
    for name, coordinate in labelled.coords.items():
        is_text = coordinate.dtype.kind in "SU" and name not in dims
        if is_text and time_labels.is_dated(time_units.decode_dates(coordinate.variable, name)):
            text_dates.append(name)
    labelled = labelled.drop_vars(text_dates)

    # Decode the time axis both ways, and override the present reading only if they differ.
    present_dates = time_labels.find_time_labels(labelled, tuple(map(str, dims)))
    if present_dates.name not in labelled.coords or not time_labels.is_dated(present_dates):
        return labelled
    format_1_times = decode_as_format_1(labelled[present_dates.name].variable)
    have_same_type = type(format_1_times.values[0]) is type(present_dates.values[0])
    if have_same_type and format_1_times.equals(present_dates.variable):
        return labelled
    attrs = {"long_name": _AS_FITTED}
    return labelled.assign_coords(
        {SAMPLE_TIME: (format_1_times.dims, format_1_times.values, attrs)}
    )
