"""Dates that a file keeps in variables beside an axis of mere numbers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars, time_units
from teraeof.cf.time.labels import is_dated

_FIELD_NAMES = {"year": r"years?|yr", "month": r"months?|mon", "day": r"days?"}
MADE_DATE = "date"  # the name of the coordinate that is made from such fields
_MADE_OF_FIELDS = "date made of the year, month and day"


def holds_dates(variable: xr.DataArray) -> bool:
    """Return whether a variable holds dates, or can be decoded to them."""
    return is_dated(time_units.decode_dates(variable.variable, variable.name))


def join_date_fields(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Return a dataset with a coordinate "date" made of its year, month and day along ``dim``.

    Those become coordinates too. The dataset is returned as it is if they make no dates.
    """
    if MADE_DATE in dataset.variables:
        return dataset
    columns = {
        str(name): variable.values
        for name, variable in dataset.variables.items()
        if variable.dims == (dim,) and _find_field(str(name))
    }
    dates = make_dates(columns, dataset[dim].attrs)
    # One month of each year is dated well enough by an axis of years, and pairs by those.
    within_year = [values for name, values in columns.items() if _find_field(name) != "year"]
    if dates is None or (len(dates) > 1 and all(len(set(one)) == 1 for one in within_year)):
        return dataset
    date = xr.Variable(dim, dates, {"long_name": _MADE_OF_FIELDS})
    return dataset.set_coords(list(columns)).assign_coords({MADE_DATE: date})


def is_made_of_fields(coordinate: xr.DataArray) -> bool:
    """Return whether ``join_date_fields`` made a coordinate, so that no file holds it."""
    return coordinate.attrs.get("long_name") == _MADE_OF_FIELDS


def make_dates(columns: Mapping[str, Array], axis_attrs: Mapping[Any, Any]) -> Array | None:
    """Return the dates of the year, the month and any day among some named columns.

    Return None unless they make distinct dates, in the calendar that the axis's attributes name.
    """
    fields = {
        _find_field(name): values for name, values in columns.items() if values.dtype.kind in "iuf"
    }
    calendar = calendars.identify_calendar(axis_attrs)
    if calendar is None or not {"year", "month"} <= fields.keys():
        return None

    months = 12 * fields["year"].astype(float) + fields["month"] - 1
    if not np.isin(fields["month"], np.arange(1, 13)).all() or (months % 1).any():  # NaN too
        return None
    days = fields["day"] - 1 if "day" in fields else np.zeros(months.shape)
    try:
        proleptic = "proleptic_gregorian" if calendar == "standard" else calendar
        dates = calendars.make_dates(months.astype(int), days, proleptic)
    except ValueError:  # there is no such day
        return None
    return dates if np.unique(dates).size == dates.size else None


def _find_field(name: str) -> str | None:
    """Return the field of a date that a variable of this name holds, or None."""
    for field, pattern in _FIELD_NAMES.items():
        if re.fullmatch(pattern, name.lower()):
            return field
    return None
