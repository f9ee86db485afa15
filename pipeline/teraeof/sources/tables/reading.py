"""Read a CSV table as a dataset, with a time in the first column and a series in each other.

The file is decoded, its *heading* (the separator, names and units) is found, and its *body* (the
lines of values, by line number) is parsed. Each series is called a station, whatever it stands for.
The heading's ``names`` and ``units`` begin with those of the time column, and are empty lists if
the table has no such row. Its ``time_column`` counts from 0, with only empty columns to its left,
and its ``first_line`` of values counts from 1.
"""

import codecs
import re
import unicodedata
from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.zones import CLOCKS
from teraeof.errors import InputError, check_choice
from teraeof.sources import locations
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.tables import dates, numbers
from teraeof.sources.tables.heading import TableHeading, find_heading

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_CSV_OPTIONS = ("encoding", "decimal", "date_order", "clock")
_MAX_BYTES = 250e6

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_TO_SNIFF = 200  # a zero byte among the first 200 shows UTF-16 without a byte-order mark


def read_table(location: Location, options: StorageOptions = None, **settings: Any) -> xr.Dataset:
    """Return a CSV table as the variable ``value`` over (time, station), sorted by time.

    ``options`` are for fsspec. ``settings`` may give the ``encoding``, the ``decimal`` mark, the
    ``date_order`` and the ``clock``, which are otherwise worked out from the file.
    """
    for name in settings:
        check_choice("CSV option", name, _CSV_OPTIONS)
    decimal_mark = settings.get("decimal")
    date_order = settings.get("date_order")
    check_choice("decimal mark", decimal_mark, (None, ".", ","))
    check_choice("date order", date_order, (None, "dmy", "mdy"))
    clock = settings.get("clock")
    check_choice("clock", clock, CLOCKS)

    filesystem, path = locations.filesystem(location, options)
    _check_file(filesystem, path, location)
    try:
        lines = _decode(filesystem.cat_file(path), settings.get("encoding")).split("\n")
        table = _parse_table(lines, decimal_mark, date_order, clock)
    except InputError as error:
        raise InputError(f"{locations.redact(location)}: {error}") from None

    if not table.indexes["time"].is_monotonic_increasing:
        table = table.sortby("time")
    return table.to_dataset(name="value")


def _check_file(filesystem: Any, path: str, location: Location) -> None:
    """Raise if the file is absent, or too large to be read as a table."""
    if not filesystem.isfile(path):
        raise InputError(f"There is no file at {locations.redact(location)}. Check the path.")
    size = filesystem.size(path) or 0
    if size > _MAX_BYTES:
        raise InputError(
            f"{locations.redact(location)} has {size / 1e6:,.0f} MB, and a CSV table may have "
            f"{_MAX_BYTES / 1e6:.0f} MB. Read it with pandas and pass the DataFrame, or store it "
            "as Zarr or netCDF."
        )


def _decode(content: bytes, encoding: str | None) -> str:
    """Return a file as text, with Unix line ends and with accents composed.

    An encoding that the bytes themselves show outranks the user's. The default is UTF-8.
    """
    try:
        text = content.decode(_detect_encoding(content) or encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line_number = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line_number} is not {error.encoding}, and a file does not say which code page "
            "it uses. Save it as UTF-8, or pass --csv encoding=cp1252 (or whichever it is)."
        ) from None

    text = text.replace("\ufeff", "")  # byte-order marks
    text = text.rstrip("\x1a\0")  # DOS's end-of-file mark, and padding
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _detect_encoding(content: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a file's first bytes show it to be so, and else None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:_BYTES_TO_SNIFF]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None


def _parse_table(
    lines: list[str], decimal_mark: str | None, date_order: str | None, clock: str | None
) -> xr.DataArray:
    """Return a table's values over (time, station), with their names and units."""
    heading = find_heading(lines)
    body = _select_body(lines, heading)
    if decimal_mark is None:
        first_column = heading.time_column + 1
        decimal_mark = numbers.infer_decimal_mark(body, heading.separator, first_column)

    # pandas cannot take one character as both separator and decimal mark. In such a file the
    # numbers are in quotes, and all columns are parsed one value at a time below.
    is_mark_usable = decimal_mark != heading.separator
    columns = numbers.split_columns(
        body,
        heading.separator,
        decimal=decimal_mark if is_mark_usable else ".",
        float_precision="round_trip",
        dtype={heading.time_column: str},
    )
    values = _select_value_columns(columns, heading)
    times = _parse_time_column(columns[heading.time_column], heading, date_order, clock)

    unparsed_columns = [
        label
        for label, column in values.items()
        if not is_mark_usable or not numbers.is_finite_numeric(column)
    ]
    if unparsed_columns:
        values = values.copy()
        values[unparsed_columns] = _parse_one_by_one(body, heading, unparsed_columns, decimal_mark)

    coords = {"time": times, "station": _station_names(heading, n_stations=values.shape[1])}
    table = xr.DataArray(values.to_numpy(float), coords, dims=("time", "station"))
    return _attach_units(table, heading)


def _select_body(lines: list[str], heading: TableHeading) -> dict[int, str]:
    """Return the lines of values by number, without blanks, comments and repeats of the heading."""
    n_lines_above = heading.first_line - 1
    lines_above = set(lines[:n_lines_above])
    filler_characters = f'{heading.separator} \t"'

    body = {}
    for number, line in islice(enumerate(lines, start=1), n_lines_above, None):
        content = line.lstrip(filler_characters)
        if content and not content.startswith("#") and line not in lines_above:
            body[number] = line
    return body


def _select_value_columns(columns: pd.DataFrame, heading: TableHeading) -> pd.DataFrame:
    """Return the columns after the time's, up to the last that has a name or a value."""
    first_column = heading.time_column + 1
    values = columns.iloc[:, first_column:]
    is_filled = values.notna().to_numpy()
    value_names = heading.names[1:]

    if heading.names:
        is_too_long = is_filled[:, len(value_names) :].any(axis=1)
        if is_too_long.any():
            raise InputError(
                f"line {values.index[is_too_long.argmax()]} has more cells than the header. If "
                "commas are both separator and decimal mark, save the file with semicolons."
            )

    named_columns = [column for column, name in enumerate(value_names) if name]
    filled_columns = np.flatnonzero(is_filled.any(axis=0)).tolist()
    n_columns = max(named_columns + filled_columns, default=0) + 1
    # This cuts off trailing columns, or adds empty ones for names that have no values.
    return values.reindex(columns=range(first_column, first_column + n_columns))


def _parse_time_column(
    column: "pd.Series[Any]", heading: TableHeading, date_order: str | None, clock: str | None
) -> Array:
    """Return a column of texts, labelled by line number, as dates or else as numbers."""
    cells = column.fillna("").str.strip().tolist()
    line_numbers = column.index.tolist()
    times = dates.parse_times(cells, line_numbers, heading.time_name, date_order, clock)
    # Under units such as "days since 1900" the cells are counts, even if they look like dates.
    if " since " in heading.time_units:
        return numbers.parse_numbers(cells, line_numbers, decimal_mark=".")
    return times


def _parse_one_by_one(
    body: dict[int, str], heading: TableHeading, labels: list[Any], decimal_mark: str
) -> Array:
    """Return the columns with these labels as rows × columns, parsed from their texts."""
    texts = numbers.split_columns(body, heading.separator, dtype=str)
    line_numbers = list(body)
    return np.column_stack(
        [
            numbers.parse_numbers(texts[label].tolist(), line_numbers, decimal_mark)
            for label in labels
        ]
    )


def _fit_to_length(texts: list[str], length: int) -> list[str]:
    """Cut a list of texts to a length, or pad it to that length with empty ones."""
    padding = [""] * length
    return (texts + padding)[:length]


def _station_names(heading: TableHeading, n_stations: int) -> list[str]:
    """Return the name of each series, or its number where it has none.

    Raise if two are alike, or if they show that the columns are months and not series.
    """
    written_names = _fit_to_length(heading.names[1:], n_stations)
    names = [name or str(number) for number, name in enumerate(written_names, start=1)]

    has_month_column = names[0].lower() in ("month", "mon", "mm")
    has_column_per_month = tuple(name.lower()[:3] for name in names[:12]) == dates.MONTHS
    if has_month_column or has_column_per_month:
        raise InputError("the date is spread over columns. Put it in one, such as 1990-06.")

    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"two columns are both called {name!r}. Rename one.")
    return names


def _attach_units(table: xr.DataArray, heading: TableHeading) -> xr.DataArray:
    """Return the table with the heading's units. Units that differ by station are a coordinate."""
    if table["time"].dtype.kind == "f":  # numbers, and not dates
        time_units = _strip_brackets(heading.time_units)
        if time_units:
            table["time"].attrs = {"units": time_units}
        elif re.search(r"year|jahr", heading.time_name.lower()):
            table["time"].attrs = {"units": "year"}

    written_units = _fit_to_length(heading.units[1:], table.sizes["station"])
    station_units = [_strip_brackets(text) for text in written_units]
    if len(set(station_units)) > 1:
        return table.assign_coords(station_units=("station", station_units))
    if station_units[0]:
        return table.assign_attrs(units=station_units[0])
    return table


def _strip_brackets(text: str) -> str:
    """Return "m" for "[m]" or "(m)", and any other text as it is."""
    return re.sub(r"^[\[(](.*)[\])]$", r"\1", text)
