"""Recognising the starts and the leads of forecasts, under their many names and units.

A forecast begins at its *start*, and is *valid* a *lead* later. A lead is counted either in
calendar months or in seconds. Times are in seconds, as ``arithmetic`` defines them.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import time_units
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.labels import is_dated

# Patterns for names in lower case, without underscores.
_LEAD_NAMES = (
    r"step|fhr|fhour|(forecast|fcst)?lead(time)?s?(hour|day|week|month|year)?s?"
    r"|(forecast|fcst|fc)(period|step|hour|day|week|month|year|time\d)s?|predictiontimedelta"
)
_START_NAMES = (
    r"init(ial|iali[sz]ation)?(time\d?(hours)?|date)?|(forecast)?referencetime|reftime\d?"
    r"|(forecast)?start(time|date)|issue(time|date)|indexingtime|basetime"
)
_LEAD_DESCRIPTIONS = r"\blead\b|forecast.period|since (the )?(forecast.reference|initiali)"
# The Copernicus seasonal forecasts number their months from 1, which is the first whole month.
_NUMBERED_MONTHS = r"(forecast|fcst|fc|leadtime)months?"
# These names are used only with an axis of starts, even if that is just called "time".
_LEADS_FROM_TIME = rf"predictiontimedelta|{_NUMBERED_MONTHS}"

_MONTHS_PER_UNIT = {r"mon(th)?s?": 1, r"seasons?": 3, r"years?|yrs?": 12}
_SECONDS_PER_PENTAD = 5 * DAY


class LeadUnit(NamedTuple):
    """What one unit of a lead is. One of the two is zero."""

    months: int = 0
    seconds: float = 0.0

    @property
    def days(self) -> float:
        """The unit in days, or zero if it is counted in months."""
        return self.seconds / DAY


def _get_text(coordinate: xr.DataArray, key: str) -> str:
    """Return an attribute in lower case, even if xarray has moved it to the encoding."""
    return str((coordinate.encoding | coordinate.attrs).get(key, "")).strip().lower()


def _has_name(coordinate: xr.DataArray, pattern: str) -> bool:
    """Return whether a coordinate's name, in lower case and without underscores, is such."""
    return re.fullmatch(pattern, str(coordinate.name).lower().replace("_", "")) is not None


def is_start(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds the times at which forecasts start."""
    if _get_text(coordinate, "standard_name") == "forecast_reference_time":
        return True
    return coordinate.name == "S" or _has_name(coordinate, _START_NAMES)  # S is the IRI's name


def is_forecast_dimension(name: str) -> bool:
    """Return whether a name is a usual one for the starts or the leads of forecasts."""
    return _has_name(xr.DataArray(name=name), f"{_START_NAMES}|{_LEAD_NAMES}")


def is_valid_time(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate beside the starts says that it holds the valid times."""
    return _get_text(coordinate, "standard_name") == "time" or _has_name(coordinate, "validtime")


def is_lead(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds the leads of forecasts."""
    if coordinate.dtype.kind not in "iufm":
        return False
    if _get_text(coordinate, "standard_name") == "forecast_period":
        return True
    if _has_name(coordinate, _LEAD_NAMES):
        return True
    is_described = re.search(_LEAD_DESCRIPTIONS, _get_text(coordinate, "long_name"))
    return bool(is_described or coordinate.name == "L") and find_unit(coordinate) is not None


def counts_from_time(lead: xr.DataArray) -> bool:
    """Return whether a lead's name shows that the time axis beside it holds starts."""
    return _has_name(lead, _LEADS_FROM_TIME)


def is_month_number(lead: xr.DataArray) -> bool:
    """Return whether a lead numbers the months of a forecast from 1."""
    return _has_name(lead, _NUMBERED_MONTHS) and lead.dtype.kind != "m" and bool(lead.min() >= 1)


def find_lead(array: xr.DataArray, time_name: Hashable) -> xr.DataArray | None:
    """Return the coordinate that holds an array's leads, or None. A dimension is preferred.

    Beside an axis of starts, any coordinate of durations is a lead, whatever its name.
    """
    has_starts = time_name in array.coords and is_start(array[time_name])
    candidates = []
    for name, coordinate in array.coords.items():
        if name == time_name or coordinate.ndim > 1:
            continue
        may_be_duration = has_starts and name in array.dims and coordinate.dtype.kind in "iufm"
        # Reading a unit may import UDUNITS, so it comes last.
        if is_lead(coordinate) or (may_be_duration and find_unit(coordinate) is not None):
            candidates.append(coordinate)
    candidates.sort(key=lambda coordinate: coordinate.name not in array.dims)
    return candidates[0] if candidates else None


def find_single_start(array: xr.DataArray) -> xr.DataArray | None:
    """Return, as a date, the start of an array that holds one forecast; or else None.

    Beside a dimension of leads, any lone date is the start.
    """
    scalars = []
    for name, coordinate in array.coords.items():
        if coordinate.ndim == 0:
            date = xr.DataArray(time_units.decode_dates(coordinate.variable, name), name=name)
            scalars += [date] if is_dated(date) else []

    starts = [date for date in scalars if is_start(date)]
    lead = find_lead(array, time_name=None)
    if not starts and lead is not None and lead.name in array.dims:
        starts = scalars
    return starts[0] if starts else None


def find_unit(lead: xr.DataArray) -> LeadUnit | None:
    """Return the unit of a lead's numbers: from its attributes, or else from its name; or None."""
    if lead.dtype.kind == "m":
        return LeadUnit(seconds=3600)
    if _has_name(lead, _NUMBERED_MONTHS):
        return LeadUnit(months=1)

    unit = _get_text(lead, "units").removeprefix("calendar_")
    if unit in ("", "1") and _has_name(lead, _LEAD_NAMES):
        in_name = re.search(r"hour|hr|day|week|month|year", str(lead.name).lower())
        unit = in_name[0] if in_name else ""

    for pattern, months in _MONTHS_PER_UNIT.items():
        if re.fullmatch(pattern, unit):
            return LeadUnit(months=months)
    if re.fullmatch(r"pentads?", unit):
        return LeadUnit(seconds=_SECONDS_PER_PENTAD)
    seconds = time_units.find_seconds_per_unit(unit)
    return None if seconds is None else LeadUnit(seconds=seconds)


def to_numbers(lead: xr.DataArray | xr.Variable) -> Array:
    """Return a lead's labels as numbers. Durations become hours."""
    if lead.dtype.kind == "m":
        return lead.values / np.timedelta64(1, "h")
    return lead.values.astype(float)
