"""CSV tables as spreadsheets save them: dates in the first column, a series in each other."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError, check_choice
from teraeof.sources import locations
from teraeof.sources.locations import Location, StorageOptions

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
CSV_OPTIONS = ("encoding", "decimal", "date_order")

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?:[ T,]+(.+))?")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}([./-]\d{1,2}([ T].+)?)?|[12]\d{3}[01]\d([0-3]\d)?")
_MONTH_NAMED = re.compile(r"(?=.*\d)(?i:[\d\s,./-]*[a-z]{3,9}[\d\s,./:-]*)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

Line = tuple[int, list[str]]


def read_table(location: Location, options: StorageOptions = None, **settings: Any) -> xr.Dataset:
    """A table as the variable ``value`` over (time, station)."""
    for name in settings:
        check_choice("CSV option", name, CSV_OPTIONS)
    check_choice("decimal mark", settings.get("decimal"), (None, ".", ","))
    check_choice("date order", settings.get("date_order"), (None, "dmy", "mdy"))
    system, path = locations.filesystem(location, options)
    if not system.isfile(path):
        raise InputError(f"There is no file at {locations.redact(location)}. Check the path.")
    try:
        separator, lines = _split(_text(system.cat_file(path), settings.get("encoding")))
        names, body = _header_and_body(lines)
        times = _times(body, settings.get("date_order"))
        values = _numbers(body, settings.get("decimal") or _decimal_mark(body, separator))
    except InputError as error:
        raise InputError(f"{locations.redact(location)}: {error}") from None
    table = xr.DataArray(values, {"time": times, "station": names}, ("time", "station"))
    return table.sortby("time").to_dataset(name="value")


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
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a\0"))


def _split(text: str) -> tuple[str, list[Line]]:
    """The separator that makes most lines start with a time, and the lines that are not blank."""

    def lines(separator: str) -> list[Line]:
        stream = io.StringIO(text, newline=None)
        reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        filled = [(number, row) for number, row in numbered if any(row)]
        margin = min((next(i for i, c in enumerate(row) if c) for _, row in filled), default=0)
        return [(number, row[margin:]) for number, row in filled]

    def score(separator: str) -> int:
        return sum(len(row) > 1 and _is_time(row[0]) for _, row in lines(separator))

    separator = max(";\t,| ", key=score)
    if not score(separator):
        raise InputError("no line has a date or a year in its first column and values after it.")
    return separator, lines(separator)


def _is_time(cell: str) -> bool:
    if _MONTH_NAMED.fullmatch(cell):
        return any(month in cell.lower() for month in _MONTHS)
    patterns = (_NUMERIC_DATE, _YEAR_FIRST, re.compile(r"\d+(\.\d+)?|\d\d?[./-]\d{4}"))
    return any(pattern.fullmatch(cell) for pattern in patterns)


def _header_and_body(lines: list[Line]) -> tuple[list[str], list[Line]]:
    first = next(i for i, (_, row) in enumerate(lines) if _is_time(row[0]) and any(row[1:]))
    header = lines[first - 1][1] if first and any(lines[first - 1][1][1:]) else []
    body = [(n, row) for n, row in lines[first:] if row != header and row[0][:1] != "#"]
    width = max(max(i for i, c in enumerate(row) if c) for row in [header or ["_"], body[0][1]]) + 1
    for number, row in body:
        if not _is_time(row[0]):
            raise InputError(f"line {number} starts with {row[0]!r}, which is not a date.")
        if header and any(row[len(header) :]):
            raise InputError(
                f"line {number} has more cells than the header. If commas are both separator "
                "and decimal mark, save the file with semicolons."
            )
        width = max(width, max(i for i, cell in enumerate(row) if cell) + 1)
    names = [name or str(i) for i, name in enumerate((header + [""] * width)[1:width], 1)]
    starts = tuple(name.lower()[:3] for name in names)
    if names[0].lower() in ("month", "mon", "mm") or starts[:12] == _MONTHS:
        raise InputError("the date is spread over columns. Put it in one, such as 1990-06.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"two columns are both called {repeated[0]!r}. Rename one.")
    return names, [(number, (row + [""] * width)[:width]) for number, row in body]


def _times(body: list[Line], order: str | None) -> Array:
    cells = [row[0] for _, row in body]
    plain = all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in cells)
    if plain and not all(_YEAR_FIRST.fullmatch(c) and "." not in c for c in cells):
        if all(re.fullmatch(r"[12]\d{3}", cell) for cell in cells):
            return np.array(cells, "datetime64[s]")
        return np.array(cells, float)
    order = order or _date_order(body)
    return np.array([_date(row[0], order, number) for number, row in body], "datetime64[s]")


def _date_order(body: list[Line]) -> str:
    found = [(n, m) for n, row in body if (m := _NUMERIC_DATE.fullmatch(row[0]))]
    if not found or any(int(match[1]) > 12 or match[2] == "." for _, match in found):
        return "dmy"
    if any(int(match[3]) > 12 for _, match in found):
        return "mdy"
    raise InputError(
        f"the date {found[0][1][0]!r} on line {found[0][0]} could have the day or the month "
        "first. Pass --csv date_order=dmy or date_order=mdy."
    )


def _date(cell: str, order: str, line: int) -> datetime:
    if not re.search(r"\d{4}", cell):
        raise InputError(f"the date {cell!r} on line {line} has no century. Use four-digit years.")
    text = cell
    if match := _NUMERIC_DATE.fullmatch(cell):
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        text = f"{match[4]}-{month}-{day} {match[5] or ''}"
    elif match := re.fullmatch(r"(\d{4})[./-]?(\d\d?)", cell):
        text = f"{match[1]}-{match[2]}-01"
    elif match := re.fullmatch(r"(\d\d?)[./-](\d{4})", cell):
        text = f"{match[2]}-{match[1]}-01"
    try:
        stamp = pd.Timestamp(text.strip())
        if (parts := re.match(r"\d{4}\D(\d\d?)\D", text)) and int(parts[1]) != stamp.month:
            raise ValueError("pandas swapped the day and the month")
    except ValueError:
        raise InputError(f"{cell!r} on line {line} is not a date. Write 1990-06-15.") from None
    return (stamp.tz_convert(None) if stamp.tzinfo else stamp).to_pydatetime()


def _decimal_mark(body: list[Line], separator: str) -> str:
    """The mark that some number shows beyond doubt; 1,234 alone could be either."""
    marked = [(n, cell) for n, row in body for cell in row[1:] if re.search(r"[.,]", cell)]
    for _, cell in marked:
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        if not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
            return str(marks[-1])
    if not marked or ("." in marked[0][1] and separator != ";"):
        return "."
    raise InputError(
        f"the mark in {marked[0][1]!r} on line {marked[0][0]} could be decimal or for thousands. "
        "Pass --csv decimal=. or decimal=,"
    )


def _numbers(body: list[Line], decimal: str) -> Array:
    group = r"[\s'’" + ("," if decimal == "." else ".") + "]"
    whole = rf"(\d*|\d{{1,3}}({group}\d{{3}})+)"
    pattern = re.compile(rf"[-+]?{whole}({re.escape(decimal)}\d*)?([eE][-+]?\d+)?")

    def number(cell: str, line: int) -> float:
        text = cell.replace("−", "-")
        if text.lower() in _MISSING:
            return np.nan
        if not pattern.fullmatch(text) or not re.match(r"\D{0,2}\d", text):
            raise InputError(
                f"{cell!r} on line {line} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or leave the cell empty."
            )
        return float(re.sub(group, "", text).replace(decimal, "."))

    return np.array([[number(cell, line) for cell in row[1:]] for line, row in body])
