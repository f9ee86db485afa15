"""Time axes as they were read for results of format 1, which do not store how that was done.

Such a result's seasonal cycle and trend belong to these dates, right or wrong, so new data for it
must be read in the same way. Format 1 ignored time bounds and valid times, and decoded only units
of the form "days since 1900-01-01".
"""

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import sample_times
from teraeof.cf.time import time_units, times
from teraeof.cf.time.times import SAMPLE_TIME

_AS_FITTED = "time as it was read for the fit"
_MONTHS_OR_YEARS_SINCE = re.compile(
    r"\s*(?P<unit>month|year)s?\s+since\s+(?P<year>\d+)-(?P<month>\d+)(?:-(?P<day>\d+))?",
    re.IGNORECASE,
)


def decode_as_format_1(variable: xr.Variable, name: Hashable = None) -> xr.Variable:
    """Return a variable as the dates that format 1 made of it, or else the very same object.

    ``name`` is ignored. It is there so that this can stand in for the present decoder.
    """
    if not times.counts_from_a_date(variable):
        return variable

    attrs = {
        key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")
    }
    for decode in (_decode_with_xarray, _decode_gregorian_months, _decode_with_year_zero):
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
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
    whole_months = np.floor(months + 1e-6).astype(int)
    epoch_month = np.datetime64(f"{int(match['year']):04d}-{int(match['month']):02d}")
    month_starts = (epoch_month + whole_months).astype("datetime64[D]")

    # What is left of a month counts as a share of 30 days, up to the last that every month has.
    extra_days = np.round((months - whole_months) * 30).astype(int)
    days = np.clip(int(match["day"] or 1) - 1 + extra_days, 0, 27)
    return (month_starts + days).astype("datetime64[s]")


def _decode_with_year_zero(variable: xr.Variable) -> Array:
    """Return proleptic Gregorian dates, in which an epoch may lie in the year 0."""
    units = variable.attrs["units"].lower()
    return cftime.num2date(variable.values, units, "proleptic_gregorian", has_year_zero=True)


def attach_format_1_times(labelled: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.DataArray:
    """Return the array with the sample times that format 1 would have given it.

    They go by the time axis's labels alone. An axis that it could not decode counts as numbers.
    ``dims`` are the dimensions that count the samples.
    """
    labelled = labelled.drop_vars(SAMPLE_TIME, errors="ignore")
    text_dates = []
    for name, coordinate in labelled.coords.items():
        is_text = coordinate.dtype.kind in "SU" and name not in dims
        if is_text and times.is_dated(time_units.decode_dates(coordinate.variable, name)):
            text_dates.append(name)
    labelled = labelled.drop_vars(text_dates)

    labels = times.find_time_labels(labelled, tuple(map(str, dims)))
    if labels.name not in labelled.coords or not times.is_dated(labels):
        return labelled
    as_fitted = decode_as_format_1(labelled[labels.name].variable)
    have_same_type = type(as_fitted.values[0]) is type(labels.values[0])
    if have_same_type and as_fitted.equals(labels.variable):
        return labelled
    return sample_times.set_sample_time(labelled, as_fitted, _AS_FITTED)
