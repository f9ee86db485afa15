"""Telling a table's values from its dates, row numbers and labels, and arranging them by station.

A *wide* table has a row for each time and a column for each series. A *long* one has a row for
each time and station, a *label* that names the station, and a column for each variable. Each series
is called a station, whatever it stands for.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.tables import dates

# What pandas and R call the row numbers that they save, and what people do.
_SAVED_INDEX_NAMES = re.compile(r"|unnamed: ?\d+|level_0|row_?names?|\.\.\.1")
_ROW_NUMBER_NAMES = re.compile(r"index|x|#|no?\.?|num(ber)?|obs|rec(ord)?|id|row[ _]?(number)?")
_LABEL_NAMES = re.compile(
    r"(stations?|site|stn|sta|gauge|wmo|buoy)[ _]?(id|no|number|code|name)?|id"
)
_POSITION_NAMES = {
    "lat": re.compile(r"lat(itude)?"),
    "lon": re.compile(r"lon(g|gitude)?"),
    "elevation": re.compile(r"elev(ation)?|alt(itude)?"),
}
_MIN_ROW_NUMBERS = 4  # that rise by one, for a first column of any name to be row numbers
_MIN_ROWS_PER_TIME = 1.5  # in a long table
_MIN_FILLED_SHARE = 0.5  # of times × stations, for a column of any name to number the stations


class Column(NamedTuple):
    """One column of a table. Its values are floats, or else texts or dates."""

    name: Hashable
    values: Array
    units: str = ""
    texts: Array | None = None  # of numbers that may be labels, as written: "007" for 7

    @property
    def plain_name(self) -> str:
        """Its name in lower case."""
        return str(self.name).strip().lower()

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers."""
        return self.values.dtype.kind == "f"


def is_label_name(name: Hashable) -> bool:
    """Return whether a column of this name labels the stations, even if it does so by numbers."""
    return _LABEL_NAMES.fullmatch(str(name).strip().lower()) is not None


def is_row_numbers(column: Column, is_first: bool) -> bool:
    """Return whether a column only numbers the rows, as pandas and R do when they save a table."""
    is_saved_index = _SAVED_INDEX_NAMES.fullmatch(column.plain_name)
    is_candidate = is_first or is_saved_index or _ROW_NUMBER_NAMES.fullmatch(column.plain_name)
    values = column.values
    if not (is_candidate and column.is_numeric and np.isfinite(values).all()) or (values % 1).any():
        return False
    if is_saved_index:  # rows may have been dropped, sorted or joined since they were numbered
        return True
    steps = np.diff(values)
    rises = (
        (steps > 0).all() if _ROW_NUMBER_NAMES.fullmatch(column.plain_name) else (steps == 1).all()
    )
    return bool(rises and len(values) >= _MIN_ROW_NUMBERS)


def arrange(times: Array, columns: Sequence[Column], is_strict: bool = False) -> xr.Dataset:
    """Return a table's values over (time, station), given its times and its other columns.

    Columns of the year, month, day and hour complete the times. A wide table gives the variable
    ``value``, and a long one a variable for each column of values. ``encoding["remarks"]`` lists
    the columns that are left out. A column of words in a wide table gets a warning in
    ``encoding["notes"]``, or if ``is_strict`` an error.
    """
    times, left_out = _complete_times(times, columns)
    others = _without(columns, left_out)
    left_out += [one for one in others if is_row_numbers(one, is_first=one is columns[0])]
    others = _without(columns, left_out)

    labels = [one for one in others if not one.is_numeric]
    numbered = [one for one in others if is_label_name(one.name) and _is_whole(one)]
    stations = None
    if not pd.Index(times).is_unique:
        candidates = labels + numbered
        if all(_is_constant(one.values) for one in candidates):
            candidates += _find_positions(others) or _find_keys(times, others)
        stations = _choose_stations(times, candidates)
        labels = _without(candidates, _find_positions(others))
    if stations is None:  # a series may be called ID or Buoy, but then it varies
        labels = [one for one in others if not one.is_numeric]
        labels += [one for one in numbered if _is_constant(one.values)]

    notes = []
    if stations is not None:
        dataset = _pivot(times, stations, others, labels)
    else:
        words = [one for one in labels if not _is_constant(one.values) and not one.is_numeric]
        text = next((one for one in labels if not one.is_numeric), None)
        if text is not None and is_strict:
            raise InputError(
                f"The column {str(text.name)!r} does not hold numbers. Drop it, or make it the "
                "index."
            )
        notes = [f"The column {str(one.name)!r} holds words, and is left out." for one in words]
        left_out += labels + [one for one in _find_positions(others) if _is_constant(one.values)]
        dataset = _place_side_by_side(times, _without(others, left_out))

    names = ", ".join(sorted(repr(str(column.name)) for column in left_out))
    dataset.encoding["remarks"] = (f"no data in the columns {names}",) if left_out else ()
    dataset.encoding["notes"] = tuple(notes)
    return dataset


def _complete_times(times: Array, columns: Sequence[Column]) -> tuple[Array, list[Column]]:
    """Return the times with what other columns add, and all the columns that tell of time."""
    fields: dict[str, Array] = {}
    of_time = []
    for column in columns:
        name = column.plain_name
        values = dates.number_months(column.values) if name.startswith("m") else column.values
        field = dates.find_field(name, values) or dates.find_short_field(
            name, values, times, fields
        )
        if field is not None:
            fields.setdefault(field, values)
            of_time.append(column)

    times = dates.complete_times(times, fields)
    has_seasons = any(one.plain_name == "season" for one in columns) and "month" not in fields
    if has_seasons and not pd.Index(times).is_unique and dates.are_years(times):
        raise InputError("the date is spread over columns. Put it in one, such as 1990-06.")
    return times, of_time


def _is_whole(column: Column) -> bool:
    """Return whether a column holds only whole numbers."""
    return column.is_numeric and bool((column.values % 1 == 0).all())


def _find_keys(times: Array, columns: Sequence[Column]) -> list[Column]:
    """Return a column of any name, such as a level, whose values tell each time's rows apart."""
    n_times = len(pd.unique(times))
    if len(times) < _MIN_ROWS_PER_TIME * n_times:  # a few dates are repeated, as in an overlap
        return []
    for column in columns:
        fills_table = len(times) > _MIN_FILLED_SHARE * n_times * len(pd.unique(column.values))
        if fills_table and pd.MultiIndex.from_arrays([times, column.values]).is_unique:
            return [column]
    return []


def _without(columns: Sequence[Column], unwanted: Sequence[Column]) -> list[Column]:
    """Return the columns that are not among some others."""
    identities = set(map(id, unwanted))
    return [column for column in columns if id(column) not in identities]


def _is_constant(values: Array) -> bool:
    """Return whether a column has the same value in every row."""
    return len(pd.unique(values)) == 1


def _name_position(column: Column) -> str | None:
    """Return "lat", "lon" or "elevation" if a column is named for that, and otherwise None."""
    names = (name for name, form in _POSITION_NAMES.items() if form.fullmatch(column.plain_name))
    return next(names, None) if column.is_numeric else None


def _find_positions(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that say where a station is."""
    return [column for column in columns if _name_position(column)]


def _place_side_by_side(times: Array, columns: Sequence[Column]) -> xr.Dataset:
    """Return a wide table as the variable ``value``. Units that differ are a coordinate."""
    if not columns:
        raise InputError("no column holds values, beside dates, row numbers and labels.")
    coords = {"time": times, "station": np.asarray(pd.Index([column.name for column in columns]))}
    values = np.column_stack([column.values for column in columns])
    table = xr.DataArray(values, coords, dims=("time", "station"))

    units = [column.units for column in columns]
    if len(set(units)) > 1:
        table = table.assign_coords(station_units=("station", units))
    elif units[0]:
        table = table.assign_attrs(units=units[0])
    return table.to_dataset(name="value")


def _as_texts(column: Column) -> "pd.Series[Any]":
    """Return a column's values as texts, with no ".0" after whole numbers."""
    if column.texts is not None:
        return pd.Series(column.texts)
    texts = pd.Series(column.values).map(str)
    return texts.str.removesuffix(".0") if column.is_numeric else texts


def _choose_stations(times: Array, candidates: Sequence[Column]) -> Array | None:
    """Return each row's station in a long table, or None if no columns tell its rows apart.

    One column names the station if it can, and otherwise the first few together.
    """
    varying = [column for column in candidates if not _is_constant(column.values)]
    varying.sort(key=lambda column: not is_label_name(column.name))
    if not varying:
        return None

    texts = [_as_texts(column) for column in varying]
    combined = [texts[0].str.cat(texts[1:count], sep=" ") for count in range(2, len(texts) + 1)]
    for stations in (*texts, *combined):
        is_repeat = pd.MultiIndex.from_arrays([times, stations]).duplicated()
        if not is_repeat.any():
            return stations.to_numpy(object)

    row = int(is_repeat.argmax())
    raise InputError(
        f"the table has two rows for {stations[row]!r} at {times[row]}. Keep one of them."
    )


def _pivot(
    times: Array, stations: Array, columns: Sequence[Column], labels: Sequence[Column]
) -> xr.Dataset:
    """Return a long table with a variable for each column of values, and NaN where it has no row.

    A column that has one value for each station, such as its latitude, becomes a coordinate.
    """
    rows, distinct_times = pd.factorize(times, sort=True)
    places, distinct_stations = pd.factorize(stations)
    _, first_rows = np.unique(places, return_index=True)
    dataset = xr.Dataset(coords={"time": distinct_times, "station": distinct_stations})

    for column in _without(columns, labels):
        name = _name_position(column) or str(column.name)
        by_station = column.values[first_rows]
        attrs = {"units": column.units} if column.units else {}
        is_fixed = np.array_equal(by_station[places], column.values, equal_nan=True)
        if is_fixed or name in ("lat", "lon"):
            dataset = dataset.assign_coords({name: ("station", by_station, attrs)})
            continue
        values = np.full((len(distinct_times), len(distinct_stations)), np.nan)
        values[rows, places] = column.values
        dataset[name] = (("time", "station"), values, attrs)
    return dataset
