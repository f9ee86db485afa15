"""From a file's bytes to its heading and its rows."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.cf import units
from teraeof.errors import InputError, check_choice
from teraeof.sources import locations
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.tables import dates, numbers

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
CSV_OPTIONS = ("encoding", "decimal", "date_order")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MOST_BYTES = 250e6
_HEAD_LINES, _HEAD_ROWS = 1000, 30  # to look for the heading in, and of data to judge it by
_UNITS_ROW = r"|units?|utc|gmt|\W*(y{2,4}|dd|mm)\W.*|.* since .*"  # its first cell

Line = tuple[int, list[str]]


class _Heading(NamedTuple):
    """What stands above the values."""

    separator: str
    margin: int  # empty columns on the left
    names: list[str]  # that of the dates first; empty if there is no such row
    units: list[str]
    first_line: int  # of the values, from 1


def read_table(location: Location, options: StorageOptions = None, **settings: Any) -> xr.Dataset:
    """A table as the variable ``value`` over (time, station)."""
    for name in settings:
        check_choice("CSV option", name, CSV_OPTIONS)
    check_choice("decimal mark", settings.get("decimal"), (None, ".", ","))
    check_choice("date order", settings.get("date_order"), (None, "dmy", "mdy"))
    system, path = locations.filesystem(location, options)
    if not system.isfile(path):
        raise InputError(f"There is no file at {locations.redact(location)}. Check the path.")
    if (size := system.size(path) or 0) > _MOST_BYTES:
        raise InputError(
            f"{locations.redact(location)} has {size / 1e6:,.0f} MB, and a CSV table may have "
            f"{_MOST_BYTES / 1e6:.0f} MB. Read it with pandas and pass the DataFrame, or store it "
            "as Zarr or netCDF."
        )
    try:
        lines = _text(system.cat_file(path), settings.get("encoding")).split("\n")
        table = _table(lines, _heading(lines), settings)
    except InputError as error:
        raise InputError(f"{locations.redact(location)}: {error}") from None
    is_sorted = table.indexes["time"].is_monotonic_increasing
    return (table if is_sorted else table.sortby("time")).to_dataset(name="value")


def _text(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and b"\0" in raw[:200]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not {error.encoding}, and a file does not say which code page it "
            "uses. Save it as UTF-8, or pass --csv encoding=cp1252 (or whichever it is)."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _head(lines: list[str], separator: str) -> tuple[int, list[Line]]:
    """The empty columns on the left, and the first rows that are not blank."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, dated = list[Line](), 0
    with suppress(csv.Error):  # a long line is one overlong cell under the wrong separator
        for row in islice(reader, _HEAD_LINES):
            if any(cells := [cell.strip() for cell in row]):
                rows.append((reader.line_num, cells))
                dated += dates.is_time(next(filter(None, cells))[:40])
            if dated >= _HEAD_ROWS:
                break
    margin = min((next(i for i, cell in enumerate(row) if cell) for _, row in rows), default=0)
    return margin, [(number, row[margin:]) for number, row in rows]


def _heading(lines: list[str]) -> _Heading:
    """The separator is the one that makes most lines start with a time."""

    def dated(rows: list[Line]) -> list[int]:
        return [i for i, (_, row) in enumerate(rows) if any(row[1:]) and dates.is_time(row[0][:40])]

    heads = {separator: _head(lines, separator) for separator in ";\t,| "}
    separator = max(heads, key=lambda one: len(dated(heads[one][1])))
    margin, rows = heads[separator]
    if not (found := dated(rows)):
        raise InputError("no line has a date or a year in its first column and values after it.")
    above = [[], [], *(row for _, row in rows[: found[0]])]
    upper, lower = above[-2:]
    width = max(i for i, cell in enumerate(rows[found[0]][1]) if cell) + 1
    if len(upper) >= width and all(upper[1:width]) and _are_units(lower):
        return _Heading(separator, margin, upper, lower, rows[found[0]][0])
    return _Heading(separator, margin, lower if any(lower[1:]) else [], [], rows[found[0]][0])


def _are_units(row: list[str]) -> bool:
    cells = list(filter(None, row[1:]))
    is_marked = bool(row[0]) and re.fullmatch(_UNITS_ROW, row[0].lower()) is not None
    look_so = all(re.fullmatch(r"[\[(].*[\])]", cell) or units.is_known(cell) for cell in cells)
    return is_marked or look_so or len(set(cells)) < len(cells)


def _body(lines: list[str], heading: _Heading) -> dict[int, str]:
    """The lines of values by their numbers, without blanks, comments and repeats of the heading."""
    blank, above = f'{heading.separator} \t"', set(lines[: heading.first_line - 1])
    numbered = islice(enumerate(lines, 1), heading.first_line - 1, None)
    return {
        number: line
        for number, line in numbered
        if line.lstrip(blank)[:1] not in ("", "#") and line not in above
    }


def _table(lines: list[str], heading: _Heading, settings: dict[str, Any]) -> xr.DataArray:
    body, separator, margin = _body(lines, heading), heading.separator, heading.margin
    decimal = settings.get("decimal") or numbers.decimal_mark(body, separator, margin + 1)
    mark = "." if decimal == separator else decimal
    exactly = {"decimal": mark, "float_precision": "round_trip", "dtype": {margin: str}}
    table = numbers.columns_of(body, separator, **exactly)
    cells = table[margin].fillna("").str.strip().tolist()
    table = _named_columns(table.iloc[:, margin + 1 :], heading)
    times = dates.times_of(cells, list(body), [*heading.names, ""][0], settings.get("date_order"))
    if " since " in [*heading.units, ""][0]:  # the row of units outranks any guess
        times = numbers.numbers_of(cells, list(body), ".")
    odd = [k for k, column in table.items() if mark != decimal or not numbers.is_plain(column)]
    if odd:
        texts = numbers.columns_of(body, separator, dtype=str)
        table = table.copy()
        table[odd] = np.column_stack(
            [numbers.numbers_of(texts[k].tolist(), list(body), decimal) for k in odd]
        )
    coords = {"time": times, "station": _names(heading, table.shape[1])}
    return _with_units(xr.DataArray(table.to_numpy(float), coords, ("time", "station")), heading)


def _named_columns(table: pd.DataFrame, heading: _Heading) -> pd.DataFrame:
    """Up to the last that has a name or a value."""
    is_filled = table.notna().to_numpy()
    if heading.names and (beyond := is_filled[:, len(heading.names) - 1 :].any(1)).any():
        raise InputError(
            f"line {table.index[beyond.argmax()]} has more cells than the header. If commas are "
            "both separator and decimal mark, save the file with semicolons."
        )
    named = [i for i, name in enumerate(heading.names) if name]
    count = max([1, *named, *(np.flatnonzero(is_filled.any(0)) + 1)])
    return table.reindex(columns=range(heading.margin + 1, heading.margin + 1 + count))


def _names(heading: _Heading, count: int) -> list[str]:
    names = [
        name or str(i)
        for i, name in enumerate((heading.names + [""] * (count + 1))[1 : count + 1], 1)
    ]
    starts = tuple(name.lower()[:3] for name in names)
    if names[0].lower() in ("month", "mon", "mm") or starts[:12] == dates.MONTHS:
        raise InputError("the date is spread over columns. Put it in one, such as 1990-06.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"two columns are both called {repeated[0]!r}. Rename one.")
    return names


def _with_units(table: xr.DataArray, heading: _Heading) -> xr.DataArray:
    count = table.sizes["station"]
    of_time, *stated = (
        re.sub(r"^[\[(](.*)[\])]$", r"\1", one)
        for one in [*heading.units, *[""] * (count + 1)][: count + 1]
    )
    if table["time"].dtype.kind == "f":
        is_year = re.search(r"year|jahr", [*heading.names, ""][0].lower())
        table["time"].attrs = {"units": of_time or "year"} if of_time or is_year else {}
    if len(set(stated)) > 1:
        return table.assign_coords(station_units=("station", stated))
    return table.assign_attrs(units=stated[0]) if stated[0] else table
