"""Time axes as they were read for results that do not store how their source was read.

Such a result's seasonal cycle and trend belong to these dates, right or wrong, so new data for it
must be read in the same way.
"""

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.sample_times import dated
from teraeof.cf.time import time_units, times
from teraeof.cf.time.times import SAMPLE_TIME

_AS_FITTED = "time as it was read for the fit"
_WHOLE_PERIODS = re.compile(r"\s*(month|year)s?\s+since\s+(\d+)-(\d+)(?:-(\d+))?", re.IGNORECASE)


def decoded(variable: xr.Variable, name: Hashable = None) -> xr.Variable:
    if (
        variable.dtype.kind not in "iuf"
        or " since " not in str(variable.attrs.get("units")).lower()
    ):
        return variable
    for decoder in (_by_xarray, _by_gregorian_months, _with_year_zero):
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            attrs = {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}
            return xr.Variable(variable.dims, decoder(variable), attrs)
    return variable


def _by_xarray(variable: xr.Variable) -> Array:
    return xr.coders.CFDatetimeCoder().decode(variable.to_base_variable()).values


def _by_gregorian_months(variable: xr.Variable) -> Array:
    match = _WHOLE_PERIODS.match(variable.attrs["units"])
    if not match:
        raise ValueError("not counted in months or years")
    months = variable.values * (12 if match[1].lower() == "year" else 1)
    whole = np.floor(months + 1e-6).astype(int)
    first = np.datetime64(f"{int(match[2]):04d}-{int(match[3]):02d}")
    starts = (first + whole).astype("datetime64[D]")
    days = np.clip(int(match[4] or 1) - 1 + np.round((months - whole) * 30).astype(int), 0, 27)
    return (starts + days).astype("datetime64[s]")


def _with_year_zero(variable: xr.Variable) -> Array:
    units = variable.attrs["units"].lower()
    return cftime.num2date(variable.values, units, "proleptic_gregorian", has_year_zero=True)


def as_format_1_read(labelled: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.DataArray:
    """By the stamps alone, and with an axis that was then not understood as plain numbers."""
    labelled = labelled.drop_vars(SAMPLE_TIME, errors="ignore")
    texts = (k for k, one in labelled.coords.items() if one.dtype.kind in "SU" and k not in dims)
    spelled = [k for k in texts if times.is_dated(time_units.decoded(labelled[k].variable, k))]
    labelled = labelled.drop_vars(spelled)
    labels = times.time_labels(labelled, tuple(map(str, dims)))
    if labels.name not in labelled.coords or not times.is_dated(labels):
        return labelled
    then = decoded(labelled[labels.name].variable)
    if type(then.values[0]) is type(labels.values[0]) and then.equals(labels.variable):
        return labelled
    return dated(labelled, then, _AS_FITTED)
