"""Reading a pandas DataFrame as a dataset over time and station."""

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.zones import CLOCKS, drop_time_zone
from teraeof.errors import InputError, check_choice
from teraeof.sources.tables import columns, dates
from teraeof.sources.tables.columns import Column


def read_frame(table: pd.DataFrame, clock: str | None) -> xr.Dataset:
    """Return a table whose times are its index, or one of its columns if the index only counts.

    ``clock`` says by which to read dates that have a time zone.
    """
    if isinstance(table.index, pd.MultiIndex):
        raise InputError("The table has several levels of rows. Unstack all of them but time.")
    if table.empty:
        raise InputError(f"The table is empty: its shape is {table.shape}. Check the selection.")
    names = table.columns
    if isinstance(names, pd.MultiIndex):
        names = pd.Index([" ".join(map(str, labels)) for labels in names])
    others = [
        Column(name, _as_array(series, clock))
        for name, (_, series) in zip(names, table.items(), strict=True)
    ]

    times = _as_labels(table.index, clock)
    time = _find_time_column(others) if times.dtype.kind in "iu" else None
    index_name = str(table.index.name).lower()
    if time is not None and not (time.is_numeric and dates.is_time_name(index_name)):
        times = _parse_times(time, clock)
    return columns.arrange(times, others, is_strict=True)


def _as_labels(index: pd.Index, clock: str | None) -> Array:
    """Return an index as plain labels: periods by their starts, and times without a zone."""
    if isinstance(index, pd.PeriodIndex):
        return np.asarray(index.to_timestamp())
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        check_choice("clock", clock, CLOCKS)
        return drop_time_zone(index, clock)
    return np.asarray(index)


def _as_array(series: pd.Series, clock: str | None) -> Array:
    """Return a column as floats, or else as dates or other labels."""
    if pd.api.types.is_numeric_dtype(series.dtype):
        return series.to_numpy(float, na_value=np.nan)
    return _as_labels(pd.Index(series), clock)


def _find_time_column(candidates: list[Column]) -> Column | None:
    """Return the column of dates; or else one of years or of numbers named as a time; or None."""
    fields = [(dates.find_field(one.plain_name, one.values), one) for one in candidates]
    times = [(field, one) for field, one in fields if field in ("date", "year")]
    times.sort(key=lambda pair: (pair[1].is_numeric, pair[0] != "year"))
    return times[0][1] if times else None


def _parse_times(column: Column, clock: str | None) -> Array:
    """Return a column of texts or numbers as the same times that it would give in a CSV table."""
    if column.values.dtype.kind == "M":
        return column.values
    cells = [str(value).strip().removesuffix(".0") for value in column.values.tolist()]
    try:
        return dates.parse_times(cells, range(1, len(cells) + 1), column.plain_name, None, clock)
    except InputError as error:
        if column.is_numeric:
            return column.values
        raise InputError(
            f"Cannot read the column {str(column.name)!r} as dates: {error} Or convert it with "
            "pandas.to_datetime."
        ) from None
