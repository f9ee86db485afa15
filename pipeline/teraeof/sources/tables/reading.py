"""Read a CSV table as a dataset over time and station.

The file is decoded, its *heading* (the separator, names and units) is found, and its *body* (the
lines of values, by line number) is parsed. The heading's ``first_column`` and ``time_column`` count
from 0, and its ``first_line`` of values from 1. Its ``names`` are empty if it has no such row.
"""

import codecs
import re
import unicodedata
from collections import Counter
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.zones import CLOCKS
from teraeof.errors import InputError, check_choice
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.tables import columns, dates, numbers
from teraeof.sources.tables.columns import Column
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
    """Return a CSV table as a dataset over (time, station), sorted by time.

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

    content = _read_file(Site(location, options))
    try:
        lines = _decode(content, settings.get("encoding")).split("\n")
        table = _parse_table(lines, decimal_mark, date_order, clock)
    except InputError as error:
        raise InputError(f"{locations.redact(location)}: {error}") from None

    if table.indexes["time"].is_monotonic_increasing:
        return table
    return table.isel(time=np.argsort(table["time"].values, kind="stable"))


def _read_file(site: Site) -> bytes:
    """Return a file's content. Raise if it is absent, or too large to be read as a table."""
    details = site.describe(site.path)
    if details is None or details["type"] != "file":
        raise InputError(f"There is no file at {site.name}. Check the path.")
    size = details["size"] or 0
    if size > _MAX_BYTES:
        raise InputError(
            f"{site.name} has {size / 1e6:,.0f} MB, and a CSV table may have "
            f"{_MAX_BYTES / 1e6:.0f} MB. Read it with pandas and pass the DataFrame, or store it "
            "as Zarr or netCDF."
        )
    return bytes(site.call(site.system.cat_file, site.path))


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
) -> xr.Dataset:
    """Return a table's values over (time, station), with their names and units."""
    heading = find_heading(lines)
    body = _select_body(lines, heading)
    if decimal_mark is None:
        decimal_mark = numbers.infer_decimal_mark(body, heading.separator, heading.time_column)

    # pandas cannot take one character as both separator and decimal mark. In such a file the
    # numbers are in quotes, and all columns are parsed one value at a time below.
    is_mark_usable = decimal_mark != heading.separator
    label_columns = [
        heading.first_column + place
        for place, name in enumerate(heading.names)
        if columns.is_label_name(name)
    ]
    table = numbers.split_columns(
        body,
        heading.separator,
        decimal=decimal_mark if is_mark_usable else ".",
        float_precision="round_trip",
        dtype=dict.fromkeys([heading.time_column, *label_columns], str),
    )

    # What pandas could not read is parsed from its texts.
    read_texts = cache(partial(numbers.split_columns, body, heading.separator, dtype=str))
    others = []
    for number, series in _select_other_columns(table, heading).items():
        texts = None
        if number in label_columns:
            texts = series.fillna("").map(str).str.strip().to_numpy(object)
            values = _parse_if_numbers(series, decimal_mark, otherwise=texts)
        elif is_mark_usable and numbers.is_finite_numeric(series):
            values = series.to_numpy(float)
        else:
            values = _parse_texts(read_texts()[number], decimal_mark)
        others.append(Column(heading.get_name(number), values, heading.get_units(number), texts))

    time_cells = table[heading.time_column].fillna("").str.strip()
    time_cells, others = _join_clock_times(time_cells, others)
    times = _parse_time_column(time_cells, heading, date_order, clock)
    others = _name_series(others, heading)
    if times.dtype.kind == "f":  # years that are too small to be dates, which months may complete
        others = _add_if_date_field(others, Column(heading.get_name(heading.time_column), times))
    dataset = columns.arrange(times, others)
    dataset["station"] = dataset["station"].values.astype(str)
    return _attach_time_units(dataset, heading)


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


def _select_other_columns(table: pd.DataFrame, heading: TableHeading) -> pd.DataFrame:
    """Return the columns other than the time's, up to the last that has a name or a value."""
    is_filled = table.iloc[:, heading.first_column :].notna().to_numpy()
    if heading.names:
        is_too_long = is_filled[:, len(heading.names) :].any(axis=1)
        if is_too_long.any():
            raise InputError(
                f"line {table.index[is_too_long.argmax()]} has more cells than the header. If "
                "commas are both separator and decimal mark, save the file with semicolons."
            )

    named_places = [place for place, name in enumerate(heading.names) if name]
    filled_places = np.flatnonzero(is_filled.any(axis=0)).tolist()
    end = heading.first_column + max(named_places + filled_places) + 1
    # This cuts off trailing columns, or adds empty ones for names that have no values.
    kept = [number for number in range(heading.first_column, end) if number != heading.time_column]
    return table.reindex(columns=kept)


def _parse_texts(cells: "pd.Series[Any]", decimal_mark: str) -> Array:
    """Return a column of texts, labelled by line number, as floats; or as texts if it has none."""
    texts = cells.dropna().str.strip()
    if len(texts) and not any(map(numbers.may_be_number, texts.unique())):
        return cells.fillna("").str.strip().to_numpy(object)
    return numbers.parse_numbers(cells.tolist(), cells.index.tolist(), decimal_mark)


def _parse_if_numbers(cells: "pd.Series[Any]", decimal_mark: str, otherwise: Array) -> Array:
    """Return a column of labels as floats, if they are all numbers."""
    distinct = cells.dropna().unique().tolist()
    try:
        parsed = numbers.parse_numbers(distinct, [0] * len(distinct), decimal_mark)
    except InputError:
        return otherwise
    return cells.map(dict(zip(distinct, parsed, strict=True))).to_numpy(float)


def _join_clock_times(
    time_cells: "pd.Series[Any]", others: list[Column]
) -> tuple["pd.Series[Any]", list[Column]]:
    """Return the dates with the times of day from another column, if any, and the other columns."""
    for column in others:
        if not column.is_numeric and all(map(dates.is_clock_time, pd.unique(column.values))):
            if dates.is_written_date(time_cells.iloc[0]) and ":" not in time_cells.iloc[0]:
                time_cells = time_cells + " " + column.values
            return time_cells, [other for other in others if other is not column]
    return time_cells, others


def _parse_time_column(
    column: "pd.Series[Any]", heading: TableHeading, date_order: str | None, clock: str | None
) -> Array:
    """Return a column of texts, labelled by line number, as dates or else as numbers."""
    cells = column.tolist()
    line_numbers = column.index.tolist()
    name = heading.get_name(heading.time_column)
    times = dates.parse_times(cells, line_numbers, name, date_order, clock)
    # Under units such as "days since 1900" the cells are counts, even if they look like dates.
    if " since " in heading.get_units(heading.time_column):
        return numbers.parse_numbers(cells, line_numbers, decimal_mark=".")
    return times


def _name_series(others: list[Column], heading: TableHeading) -> list[Column]:
    """Return the columns, with a number for the name of each series that has none.

    Raise if two names are alike, or if they show that the columns are months and not series.
    """
    has_row_numbers = heading.time_column > heading.first_column and not others[0].name
    named = [
        column
        if column.name or (has_row_numbers and number == 1)
        else column._replace(name=str(number))
        for number, column in enumerate(others, start=1)
    ]

    initials = " ".join(column.plain_name[:3] for column in named)
    if " ".join(dates.MONTHS) in initials:
        raise InputError("the date is spread over columns. Put it in one, such as 1990-06.")
    for name, count in Counter(column.name for column in named).items():
        if count > 1:
            raise InputError(f"two columns are both called {name!r}. Rename one.")
    return named


def _add_if_date_field(others: list[Column], time: Column) -> list[Column]:
    """Return the columns with the time's own, if it holds years and another holds months."""
    fields = {dates.find_field(one.plain_name, dates.number_months(one.values)) for one in others}
    is_year = dates.find_field(time.plain_name, time.values) == "year"
    return [*others, time] if is_year and "month" in fields else others


def _attach_time_units(dataset: xr.Dataset, heading: TableHeading) -> xr.Dataset:
    """Return the table with the heading's units on its times, if those are numbers."""
    if dataset["time"].dtype.kind == "f":
        time_units = heading.get_units(heading.time_column)
        if time_units:
            dataset["time"].attrs = {"units": time_units}
        elif re.search(r"year|jahr", heading.get_name(heading.time_column).lower()):
            dataset["time"].attrs = {"units": "year"}
    return dataset
